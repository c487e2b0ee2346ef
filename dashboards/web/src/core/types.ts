export type Severity = "info" | "warning" | "critical";

export interface Alert {
  id: string;
  time: string;
  since: string;
  state: "firing" | "resolved";
  severity: Severity;
  kind: string;
  kinds: string[];
  stream: string;
  entities: string[];
  sensors: string[];
  summary: string;
  details: string[];
  labels: Record<string, string>;
  acknowledged?: { by: string; comment: string } | null;
  silenced_by?: string[];
}

export interface Sensor {
  name: string;
  kind: string;
  unit: string;
}

export interface Plot {
  sensors: string[];
  outlying: number;
  group?: string;
}

export interface QcatFigures {
  entropy: number;
  uncertainty: number;
  surprisal: number | null;
}

export interface Summary {
  time: string;
  entities: number;
  plots: Plot[];
  entropy: Record<string, number>;
  /** By group and sensor: the 5, 25, 50, 75 and 95% quantiles. */
  quantiles: Record<string, Record<string, number[]>>;
  /** By group: two sensors, then the nine measures. */
  scagnostics?: Record<string, [string, string, ...number[]][]>;
  qcats?: Record<string, QcatFigures>;
  /** All its readings came too late. */
  unscored?: boolean;
}

/** The arrays have a row for each name and a column for each sensor, with NaN for no reading. */
export interface Frame extends Summary {
  names: string[];
  labels: Record<string, (string | null)[]>;
  sensors: Sensor[];
  values: Float32Array;
  z: Float32Array;
  expected: Float32Array;
}

export interface Counts {
  received: number;
  errors: number;
  dropped: Record<string, number>;
  samples: { reason: string; detail: string }[];
}

export interface CollectorStatus extends Counts {
  name: string;
  source: string;
  state: string;
  detail: string;
  nodes: number;
  examples: string[];
  sensors: Record<string, string>;
  rate: number;
}

export interface StreamStatus {
  name: string;
  kind: "fleet" | "records";
  preset: string | null;
  state: "empty" | "warming_up" | "live" | "stale" | "finished";
  simulated: boolean;
  time: string | null;
  interval: number;
  lag: number | null;
  catching_up: boolean;
  entities: number;
  known: number;
  skew: Record<string, number>;
  failing: string[];
  warnings: string[];
  sensor_table: {
    name: string;
    role: string;
    part: string;
    unit: string;
    bad: "high" | "low" | "both" | "none";
    source: "name" | "values" | "config";
  }[];
  groups: { name: string; nodes: number; examples: string[]; source: "found" | "config" }[];
  scoring: Counts;
  collectors: CollectorStatus[];
}

export interface Matcher {
  name: string;
  value: string;
  negate?: boolean;
}
