// A window onto a drawing that may be larger than it: scrolling, dragging and zooming.

import { button, html, icon } from "./dom.js";

/** Below `legible`, a drawing scrolls unless the user asks to see all of it. */
const ZOOM = { least: 0.05, legible: 0.68, fitted: 1.1, most: 2, step: 1.25 };

/**
 * By the name of a drawing, its zoom, so that drawing it anew does not move it.
 * @type {Map<string, { scale: number, isChosen: boolean }>}
 */
const zooms = new Map();

/** @param {HTMLElement} pane */
function scrollByDragging(pane) {
  pane.addEventListener("pointerdown", (event) => {
    const isOnControl = event.target instanceof Element && event.target.closest("a, button");
    const isOnScrollBar =
      event.target === pane && (event.offsetX > pane.clientWidth || event.offsetY > pane.clientHeight);
    if (event.pointerType === "mouse" && !isOnControl && !isOnScrollBar) pane.setPointerCapture(event.pointerId);
  });
  pane.addEventListener("pointermove", (event) => {
    if (pane.hasPointerCapture(event.pointerId)) pane.scrollBy(-event.movementX, -event.movementY);
  });
}

/**
 * @param {string} name
 * @param {HTMLElement} drawing
 * @param {{ width: number, height: number }} size
 * @param {{ x: number, y: number }} start The point that is in sight at first.
 */
export function viewport(name, drawing, size, start) {
  const sheet = html("div", "sheet", drawing);
  const pane = html(
    "div",
    { class: "pane", tabindex: 0, role: "group", "aria-label": "Graph", "data-scroll": name },
    sheet,
  );
  let isNew = !zooms.has(name);
  const zoom = zooms.get(name) ?? { scale: 1, isChosen: false };
  zooms.set(name, zoom);

  const apply = (/** @type {number} */ scale) => {
    zoom.scale = Math.min(Math.max(scale, ZOOM.least), ZOOM.most);
    drawing.style.transform = `scale(${zoom.scale})`;
    sheet.style.width = `${Math.floor(size.width * zoom.scale)}px`;
    sheet.style.height = `${Math.floor(size.height * zoom.scale)}px`;
  };
  const fitting = () => Math.min(pane.offsetWidth / size.width, pane.offsetHeight / size.height, ZOOM.fitted);
  /** Keeps the point at `x` and `y` of the window where it is. */
  const choose = (/** @type {number} */ scale, x = pane.clientWidth / 2, y = pane.clientHeight / 2) => {
    const left = (pane.scrollLeft + x - sheet.offsetLeft) / zoom.scale;
    const top = (pane.scrollTop + y - sheet.offsetTop) / zoom.scale;
    zoom.isChosen = true;
    apply(scale);
    pane.scrollTo(left * zoom.scale - x, top * zoom.scale - y);
  };

  apply(zoom.scale);
  new ResizeObserver(() => {
    if (!pane.isConnected) return;
    if (!zoom.isChosen) apply(Math.max(fitting(), ZOOM.legible));
    if (isNew) pane.scrollTo(start.x * zoom.scale - pane.clientWidth / 2, start.y * zoom.scale - pane.clientHeight / 2);
    isNew = false;
  }).observe(pane, { box: "border-box" });
  pane.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const corner = pane.getBoundingClientRect();
    choose(zoom.scale * Math.exp(-event.deltaY / 300), event.clientX - corner.x, event.clientY - corner.y);
  });
  scrollByDragging(pane);

  /** @type {(label: string, symbol: import("./dom.js").Icon, scale: () => number) => HTMLElement} */
  const control = (label, symbol, scale) =>
    button({ class: "tool", "aria-label": label, title: label }, () => choose(scale()), icon(symbol));
  const controls = [
    control("Zoom out", "minus", () => zoom.scale / ZOOM.step),
    control("Zoom in", "plus", () => zoom.scale * ZOOM.step),
    control("Fit all", "fit", fitting),
  ];
  return html("div", "viewport", pane, html("div", "zoom", controls));
}
