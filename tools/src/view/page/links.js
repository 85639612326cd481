// Draws the arrows of a graph along the routes that `layout.js` gives, and their labels.

import { svg } from "./dom.js";
import { sum } from "./report.js";

/** @typedef {import("./layout.js").Point} Point */

const ARROW = 7;
const LOOP = 34;

/**
 * The four points of the curve from `a` to `b`. Both at one card's edge make a loop.
 * @param {Point} a
 * @param {Point} b
 */
function curve(a, b) {
  if (Math.abs(a.x - b.x) <= ARROW) return [a, { x: a.x + LOOP, y: a.y - 10 }, { x: a.x + LOOP, y: b.y + 10 }, b];
  const middle = (a.x + b.x) / 2;
  return [a, { x: middle, y: a.y }, { x: middle, y: b.y }, b];
}

/**
 * @param {Point[]} route
 * @param {number} width
 * @param {string} look
 */
export function drawLink(route, width, look) {
  const tip = route[route.length - 1];
  const base = { x: tip.x + (tip.x > route[route.length - 2].x ? -ARROW : ARROW), y: tip.y };
  const points = [...route.slice(0, -1), base];
  const pair = (/** @type {Point} */ point) => `${point.x} ${point.y}`;
  const curves = points.slice(1).map((point, place) => `C${curve(points[place], point).slice(1).map(pair).join(" ")}`);
  return svg(
    "g",
    { class: `link ${look}` },
    svg("path", { class: "line", d: `M${pair(points[0])}${curves.join("")}`, "stroke-width": width }),
    svg("path", { class: "tip", d: `M${pair(tip)}L${base.x} ${base.y - 4}v8z` }),
  );
}

/**
 * A label on the last curve of each route, where no other label is. One that finds no room is left out.
 * @param {{ route: Point[], text: string, look: string }[]} links
 */
export function drawLabels(links) {
  /** @type {(Point & { width: number })[]} */
  const taken = [];
  return links.flatMap(({ route, text, look }) => {
    const points = curve(route[route.length - 2], route[route.length - 1]);
    const width = 12 + 6.2 * text.length;
    const spots = [0.5, 0.65, 0.35, 0.75, 0.25].map((t) => {
      const weights = [(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t * t * (1 - t), t ** 3];
      const along = (/** @type {"x" | "y"} */ axis) => sum([...points.keys()], (n) => weights[n] * points[n][axis]);
      return { x: along("x"), y: along("y"), width };
    });
    const spot = spots.find(({ x, y }) =>
      taken.every((other) => Math.abs(other.y - y) > 18 || Math.abs(other.x - x) > (other.width + width) / 2),
    );
    if (!spot) return [];
    taken.push(spot);
    return svg(
      "g",
      { class: `link-label ${look}`, transform: `translate(${spot.x} ${spot.y})` },
      svg("rect", { x: -width / 2, y: -9, width, height: 18, rx: 9 }),
      svg("text", {}, text),
    );
  });
}
