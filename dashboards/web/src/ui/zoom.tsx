/** This module lets the visitor pan and zoom a drawing with the wheel, by dragging or with buttons. */

export interface Zoom {
  k: number;
  x: number;
  y: number;
}

export const FITTED: Zoom = { k: 1, x: 0, y: 0 };

export function zoomed(zoom: Zoom, factor: number, x: number, y: number): Zoom {
  const k = Math.min(Math.max(zoom.k * factor, 0.25), 80);
  return { k, x: x - ((x - zoom.x) * k) / zoom.k, y: y - ((y - zoom.y) * k) / zoom.k };
}

/** Return the handlers for the wheel and for dragging. */
export function panAndZoom(change: (update: (zoom: Zoom) => Zoom) => void) {
  return {
    onWheel(event: WheelEvent) {
      event.preventDefault();
      const box = (event.currentTarget as Element).getBoundingClientRect();
      change((zoom) => zoomed(zoom, 2 ** (-event.deltaY / 400), event.clientX - box.left, event.clientY - box.top));
    },
    onPointerMoveCapture({ buttons, movementX, movementY }: PointerEvent) {
      if (buttons) change((zoom) => ({ k: zoom.k, x: zoom.x + movementX, y: zoom.y + movementY }));
    },
  };
}

export function ZoomButtons({
  change,
  x,
  y,
}: {
  change: (update: (zoom: Zoom) => Zoom) => void;
  x: number;
  y: number;
}) {
  const buttons: [string, string, (zoom: Zoom) => Zoom][] = [
    ["Zoom in", "+", (zoom) => zoomed(zoom, 1.6, x, y)],
    ["Zoom out", "−", (zoom) => zoomed(zoom, 1 / 1.6, x, y)],
    ["Fit to the view", "Fit", () => FITTED],
  ];
  return (
    <div class="tools zoom">
      {buttons.map(([label, text, update]) => (
        <button key={label} type="button" class="repeatable" aria-label={label} onClick={() => change(update)}>
          {text}
        </button>
      ))}
    </div>
  );
}
