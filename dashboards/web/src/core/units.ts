/** This module names a quantity with its unit, for an axis or a column. */

export function withUnit(name: string, unit: string): string {
  return unit ? `${name} (${unit})` : name;
}
