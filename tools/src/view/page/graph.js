// Draws cards with rows, and links between the rows. The map of services and the way of a value are both such graphs.

import { button, compact, exact, html, svg, whileHovered } from "./dom.js";
import { SIZES, layOut } from "./layout.js";
import { drawLabels, drawLink } from "./links.js";
import { grouped, sum } from "./report.js";
import { viewport } from "./viewport.js";

/**
 * @typedef {object} GraphRow
 * @property {string} id
 * @property {string} label
 * @property {string} meta
 * @property {string} hint
 * @property {string} href
 * @property {boolean} [isBad]
 *
 * @typedef {object} Card
 * @property {string} id
 * @property {string} title
 * @property {string} words
 * @property {string} [href]
 * @property {string} [look] A class.
 * @property {string} [mark] A count of violations, beside the title.
 * @property {GraphRow[]} rows
 *
 * @typedef {object} Link
 * @property {string} from The id of a row or a card.
 * @property {string} to
 * @property {number} weight
 * @property {string} [look] A class.
 * @property {string} [label] In place of the weight.
 * @property {boolean} [needsNoLabel]
 *
 * @typedef {object} Graph
 * @property {string} name Graphs of one name keep their zoom and their place.
 * @property {Card[]} cards
 * @property {Link[]} links
 * @property {string} [chosen] The id of a row or a card.
 * @property {(link: Link) => boolean} [standsOut] Without it, all links do.
 *
 * @typedef {(standsOut?: (link: Link) => boolean) => void} Light Fades all other links, or goes back to the start.
 */

/** In a graph with more than `from` rows, a card shows its first `rows`, until it is unfolded. */
const FOLD = { from: 40, rows: 4 };
/** With more links than this in sight, their labels would hide them. */
const MAX_LABELS = 40;
const MAX_LINKS = 1500;

/**
 * The cards that the user has unfolded.
 * @type {Set<string>}
 */
const unfolded = new Set();

/**
 * The rows of `card` that are in sight.
 * @param {Card} card
 * @param {Graph} graph
 */
function shownRows(card, graph) {
  const isWhole = unfolded.has(card.id) || card.id === graph.chosen || card.rows.length <= FOLD.rows + 1;
  return isWhole ? card.rows : card.rows.filter((row, place) => place < FOLD.rows || row.id === graph.chosen);
}

/**
 * @param {Card} card
 * @param {GraphRow[]} rows
 * @param {string | undefined} chosen
 */
function drawCard(card, rows, chosen) {
  const unfold = () => {
    unfolded.add(card.id);
    dispatchEvent(new Event("redraw"));
  };
  /** @type {(id: string) => import("./dom.js").Attributes} */
  const identity = (id) => ({ "data-id": id, "aria-current": id === chosen && "true" });
  const head = html(
    card.href ? "a" : "div",
    { class: "card-head", href: card.href, title: `${card.title}\n${card.words}`, ...identity(card.id) },
    html("span", "card-title", card.title),
    html("span", "card-words", card.words),
    card.mark && html("span", "badge bad", card.mark),
  );
  const drawRow = (/** @type {GraphRow} */ row) =>
    html(
      "a",
      { class: row.isBad ? "card-row bad" : "card-row", href: row.href, title: row.hint, ...identity(row.id) },
      html("span", "row-label", row.label),
      html("span", "row-meta", row.meta),
    );
  const folded = card.rows.length - rows.length;
  const more = folded > 0 && button("card-row card-more", unfold, `${exact(folded)} more`);
  return html("div", `card ${card.look ?? ""}`, head, rows.map(drawRow), more);
}

/**
 * Where the links of each row and card meet it. Those of folded rows meet at the button that unfolds them.
 * @param {Card[]} cards
 * @param {GraphRow[][]} shown
 */
function portsOf(cards, shown) {
  /** @type {Map<string, import("./layout.js").Port>} */
  const ports = new Map();
  for (const [card, { id, rows }] of cards.entries()) {
    const portAt = (/** @type {number} */ place) => ({ card, y: SIZES.head + (place + 0.5) * SIZES.row });
    ports.set(id, { card, y: SIZES.head / 2 });
    for (const row of rows) ports.set(row.id, portAt(shown[card].length));
    for (const [place, row] of shown[card].entries()) ports.set(row.id, portAt(place));
  }
  return ports;
}

/**
 * Links that join the same two ports are drawn as one wire. The most used come first.
 * @param {Link[]} links
 * @param {(id: string) => import("./layout.js").Port} port
 */
function wiresOf(links, port) {
  const ends = (/** @type {Link} */ link) => ({ from: port(link.from), to: port(link.to) });
  const wires = [...grouped(links, (link) => JSON.stringify(ends(link))).values()].map((joined) => ({
    ...ends(joined[0]),
    links: joined,
    weight: sum(joined, (link) => link.weight),
    look: joined.find((link) => link.label)?.look ?? joined[0].look ?? "",
    label: joined.find((link) => link.label)?.label,
  }));
  return wires.sort((a, b) => b.weight - a.weight);
}

/**
 * Has the links of the row or card under the pointer, or in focus, stand out.
 * @param {HTMLElement} drawing
 * @param {Light} light
 */
function lightOnHover(drawing, light) {
  for (const element of drawing.querySelectorAll("[data-id]")) {
    const id = element.getAttribute("data-id");
    whileHovered(
      element,
      () => light((link) => link.from === id || link.to === id),
      () => light(),
    );
  }
}

/**
 * @param {Graph} graph
 * @returns {{ element: HTMLElement, height: number, light: Light }}
 */
export function drawGraph(graph) {
  const isLarge = sum(graph.cards, (card) => card.rows.length) > FOLD.from;
  const shown = graph.cards.map((card) => (isLarge ? shownRows(card, graph) : card.rows));
  const heights = graph.cards.map((card, place) => {
    const rows = shown[place].length + Number(shown[place].length < card.rows.length);
    return SIZES.head + rows * SIZES.row + (rows > 0 ? SIZES.foot : 0);
  });
  const ports = portsOf(graph.cards, shown);
  const port = (/** @type {string} */ id) => ports.get(id) ?? { card: 0, y: 0 };
  const allWires = wiresOf(graph.links, port);
  const wires = allWires.slice(0, MAX_LINKS);
  const isDense = wires.length > MAX_LABELS;
  const layout = layOut(heights, wires);

  const cards = graph.cards.map((card, place) => {
    const element = drawCard(card, shown[place], graph.chosen);
    const { x, y } = layout.cards[place];
    Object.assign(element.style, { left: `${x}px`, top: `${y}px`, height: `${heights[place]}px` });
    return element;
  });
  const widthOf = (/** @type {number} */ weight) => 0.8 + 1.4 * Math.sqrt(weight / wires[0].weight);
  const lines = wires.map(({ weight, look }, place) => drawLink(layout.routes[place], widthOf(weight), look));
  const labels = svg("g", {});
  const canvas = svg("svg", { width: layout.width, height: layout.height, "aria-hidden": "true" }, lines, labels);
  const drawing = html("div", isDense ? "drawing dense" : "drawing", canvas, cards);
  for (const size of /** @type {const} */ (["width", "head", "row"])) {
    drawing.style.setProperty(`--card-${size}`, `${SIZES[size]}px`);
  }

  /** @type {Light} */
  const light = (standsOut = graph.standsOut) => {
    const isLit = wires.map(({ links }) => !standsOut || links.some(standsOut));
    const ids = new Set((standsOut ? graph.links.filter(standsOut) : []).flatMap((link) => [link.from, link.to]));
    drawing.classList.toggle("has-lit", Boolean(standsOut));
    for (const [place, line] of lines.entries()) line.classList.toggle("lit", isLit[place]);
    for (const [place, card] of graph.cards.entries()) {
      const isOnLink = [card, ...card.rows].some(({ id }) => ids.has(id));
      cards[place].classList.toggle("lit", isOnLink);
    }
    for (const row of drawing.querySelectorAll("a.card-row")) {
      row.classList.toggle("faded", Boolean(standsOut) && !ids.has(row.getAttribute("data-id") ?? ""));
    }
    const texts = wires
      .map(({ label, weight, look }, place) => ({ route: layout.routes[place], text: label ?? compact(weight), look }))
      .filter((_, place) => isLit[place] && !wires[place].links.every((link) => link.needsNoLabel));
    labels.replaceChildren(...drawLabels(texts.length > MAX_LABELS ? [] : texts));
  };
  light();
  if (isDense) lightOnHover(drawing, light);

  const first = port(graph.chosen ?? graph.cards[0].id);
  const start = { x: layout.cards[first.card].x + SIZES.width / 2, y: layout.cards[first.card].y + first.y };
  const element = viewport(graph.name, drawing, layout, start);
  if (allWires.length > wires.length) {
    const words = `${exact(allWires.length - wires.length)} more links, the least used, are not drawn.`;
    element.append(html("p", "viewport-note", words));
  }
  return { element, height: layout.height, light };
}
