/** This module shows the page's one tooltip beside the pointer. */
import { signal } from "@preact/signals";
import type { ComponentChildren } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";

const shown = signal<{ x: number; y: number; content: ComponentChildren } | undefined>(undefined);

export function showTip(event: MouseEvent, content: ComponentChildren): void {
  shown.value = content ? { x: event.clientX, y: event.clientY, content } : undefined;
}

export function hideTip(): void {
  shown.value = undefined;
}
addEventListener("hashchange", hideTip);
addEventListener("scroll", hideTip);
// A finger leaves no pointer behind to move away, so its tip stays until the next touch.
addEventListener("pointerdown", hideTip);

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

export function Tooltip() {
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
    </div>
  ) : null;
}
