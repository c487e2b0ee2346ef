/** This module shows the page's one tooltip beside the pointer. */
import { signal } from "@preact/signals";
import type { ComponentChildren } from "preact";
import { useEffect, useLayoutEffect, useRef } from "preact/hooks";
import { frame } from "../core/step";

const shown = signal<{ x: number; y: number; content: ComponentChildren; hint?: string } | undefined>(undefined);

export function showTip(event: MouseEvent, content: ComponentChildren): void {
  shown.value = content ? { x: event.clientX, y: event.clientY, content } : undefined;
}

/** Hide the tooltip, unless the event is that of a finger being lifted. A tap's tooltip stays until the next press. */
export function hideTip(event?: Event): void {
  if (!(event instanceof PointerEvent && event.pointerType === "touch")) shown.value = undefined;
}
addEventListener("hashchange", hideTip);
addEventListener("scroll", hideTip);

export function tipPosition(): { x: number; y: number } | undefined {
  return shown.peek();
}

export function hintAtSecondTap(): void {
  const now = shown.peek();
  if (now) shown.value = { ...now, hint: "Tap again to choose it." };
}

export function tip(content: () => ComponentChildren) {
  return { onPointerMove: (event: MouseEvent) => showTip(event, content()), onPointerLeave: hideTip };
}

export function Facts({
  title,
  rows,
  colours = [],
}: {
  title: string;
  rows: string[][];
  colours?: (string | undefined)[];
}) {
  return (
    <table class="facts">
      <caption>{title}</caption>
      <tbody>
        {rows.map(([name, ...cells], row) => (
          <tr key={name}>
            <th>
              {colours[row] && <span class="stroke" style={{ color: colours[row] }} />}
              {name}
            </th>
            {cells.map((cell, index) => (
              <td key={index}>{cell}</td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

/** Ask what is under a resting pointer for its tooltip again. */
function refreshTip(): void {
  const before = shown.peek();
  if (!before) return;
  const move = new PointerEvent("pointermove", { clientX: before.x, clientY: before.y, bubbles: true });
  document.elementFromPoint(before.x, before.y)?.dispatchEvent(move);
  if (before.hint) hintAtSecondTap();
}

export function Tooltip() {
  // The figures of one step must not stay over the drawing of the next.
  useEffect(refreshTip, [frame.value]);
  const [box, now] = [useRef<HTMLDivElement>(null), shown.value];
  useLayoutEffect(() => {
    if (!box.current || !now) return;
    const { offsetWidth: width, offsetHeight: height, style } = box.current;
    style.left = `${Math.max(4, now.x + width + 20 > innerWidth ? now.x - width - 14 : now.x + 14)}px`;
    style.top = `${Math.max(4, Math.min(now.y + 14, innerHeight - height - 8))}px`;
  });
  return now ? (
    <div class="tooltip" role="tooltip" ref={box}>
      {now.content}
      {now.hint && <p class="note">{now.hint}</p>}
    </div>
  ) : null;
}
