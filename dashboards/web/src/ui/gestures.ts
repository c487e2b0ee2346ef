/**
 * This module makes presses mean the same on every page, so that no view has to see to it.
 *
 * A drag across a drawing is not a click. A double click acts once, except on a button of the class `repeatable`. A
 * finger cannot hover, so its first tap shows what a pointer would show there, and only a second tap acts.
 */
import { hideTip, hintAtSecondTap, showTip, tipPosition } from "./tooltip";

const DRAG_PX = { mouse: 4, finger: 10 };
/** A second tap may land this far from the first. */
const SAME_SPOT_PX = 24;
const CONTROLS = "a, button, [role=button]";
const DRAWINGS = "svg, canvas";

let press = { x: 0, y: 0, isFinger: false, isDrag: false, isSecondTap: false, isReading: false };
let lastClicked: Element | null = null;

function begin({ clientX: x, clientY: y, pointerType }: PointerEvent): void {
  const [tip, isFinger] = [tipPosition(), pointerType === "touch"];
  const isSecondTap = isFinger && tip !== undefined && Math.hypot(tip.x - x, tip.y - y) < SAME_SPOT_PX;
  press = { x, y, isFinger, isSecondTap, isDrag: false, isReading: false };
  hideTip();
}

function move({ clientX, clientY, buttons }: PointerEvent): void {
  const distance = Math.hypot(clientX - press.x, clientY - press.y);
  if (buttons && distance > DRAG_PX[press.isFinger ? "finger" : "mouse"]) press.isDrag = true;
}

/** Let a first tap hover: the element gets the event of a pointer that moves over it, or else its title is shown. */
function end(event: PointerEvent): void {
  const { target, clientX, clientY } = event;
  if (!press.isFinger || press.isDrag || !(target instanceof Element)) return;
  if (press.isSecondTap) return;
  target.dispatchEvent(new PointerEvent("pointermove", { clientX, clientY, pointerType: "touch", bubbles: true }));
  const control = target.closest(CONTROLS);
  if (!tipPosition() && !control) showTip(event, target.closest("[title]")?.getAttribute("title"));
  press.isReading = tipPosition() !== undefined;
  if (control || getComputedStyle(target).cursor === "pointer") hintAtSecondTap();
}

function isSlip({ target, detail }: MouseEvent): boolean {
  // A click that the keyboard or a script makes has no press.
  if (!detail || !(target instanceof Element)) return false;
  const pressed = target.closest(`${CONTROLS}, ${DRAWINGS}`);
  const repeats = pressed === lastClicked && pressed?.matches(".repeatable");
  if (detail === 1) lastClicked = pressed;
  if (press.isReading || (press.isDrag && target.closest(DRAWINGS))) return true;
  return detail > 1 && pressed !== null && !repeats && !press.isSecondTap;
}

export function watchGestures(): void {
  addEventListener("pointerdown", begin, { capture: true });
  addEventListener("pointermove", move, { capture: true });
  addEventListener("pointerup", end, { capture: true });
  addEventListener(
    "click",
    (event) => {
      if (!isSlip(event)) return;
      event.preventDefault();
      event.stopPropagation();
    },
    { capture: true },
  );
}
