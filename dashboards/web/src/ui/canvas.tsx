/** This module has the components that measure the room for a drawing, and that draw on a canvas. */
import type { ComponentChildren } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";

/** Measure the available width, and pass it to the children once it is known. */
export function Sized({
  children,
  class: name,
}: {
  children: (width: number, height: number) => ComponentChildren;
  class?: string;
}) {
  const box = useRef<HTMLDivElement>(null);
  const [[width, height], setSize] = useState([0, 0]);
  // An element that scrolls must be reachable by keyboard.
  const tabIndex = name === "overflowing" ? 0 : undefined;
  useLayoutEffect(() => {
    const element = box.current as HTMLDivElement;
    const measure = () => setSize([element.clientWidth, element.clientHeight]);
    const observer = new ResizeObserver(() => requestAnimationFrame(measure));
    observer.observe(element);
    measure();
    return () => observer.disconnect();
  }, []);
  return (
    <div class={`sized ${name ?? ""}`} ref={box} tabIndex={tabIndex}>
      {width > 0 && children(width, height)}
    </div>
  );
}

/** Return a cleared context that works in CSS pixels, and is sharp on dense screens. */
export function prepare(canvas: HTMLCanvasElement, width: number, height: number): CanvasRenderingContext2D {
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) {
    [canvas.width, canvas.height] = [across, down];
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  }
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
}

interface Props {
  width: number;
  height: number;
  label: string;
  draw: (context: CanvasRenderingContext2D) => void;
  onPointerMove?: (event: MouseEvent) => void;
  onPointerLeave?: () => void;
  onClick?: (event: MouseEvent) => void;
}

export function Canvas({ width, height, label, draw, ...events }: Props) {
  const canvas = useRef<HTMLCanvasElement>(null);
  useLayoutEffect(() => draw(prepare(canvas.current as HTMLCanvasElement, width, height)));
  return <canvas ref={canvas} class={events.onClick && "clickable"} role="img" aria-label={label} {...events} />;
}
