/** This module lets the visitor pan and zoom a drawing with the wheel, by dragging or with buttons. */
import { useRef } from "preact/hooks";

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

/** Return the handlers for the wheel and for dragging, and whether the last press was a drag and so not a click. */
export function usePanZoom(change: (update: (zoom: Zoom) => Zoom) => void) {
  const dragged = useRef(0);
  const handlers = {
    onWheel(event: WheelEvent) {
      event.preventDefault();
      const box = (event.currentTarget as Element).getBoundingClientRect();
      change((zoom) => zoomed(zoom, 2 ** (-event.deltaY / 400), event.clientX - box.left, event.clientY - box.top));
    },
    onPointerDown() {
      dragged.current = 0;
    },
    onPointerMoveCapture(event: PointerEvent) {
      if (!event.buttons) return;
      dragged.current += Math.hypot(event.movementX, event.movementY);
      change((zoom) => ({ k: zoom.k, x: zoom.x + event.movementX, y: zoom.y + event.movementY }));
    },
  };
  return { handlers, wasDrag: () => dragged.current > 4 };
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
        <button key={label} type="button" aria-label={label} onClick={() => change(update)}>
          {text}
        </button>
      ))}
    </div>
  );
}
