// The pieces that several tabs are built from.

import { button, exact, html, icon } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {"good" | "bad" | "warning" | "accent" | "plain"} Tone */

/** Items that a list draws at a time. */
const PAGE = 100;

/**
 * @param {string} text
 * @param {Tone} tone
 */
export function badge(text, tone = "plain") {
  return html("span", `badge ${tone}`, text);
}

/** @param {string} text */
export function command(text) {
  return html("code", "command", text);
}

/**
 * Words in which backticks mark what is code.
 * @param {string} text
 */
export function prose(text) {
  return text.split("`").map((part, place) => (place % 2 ? html("code", "", part) : part));
}

/** @param {string} text */
export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * The command that shows all of a trace. The id is quoted where a shell would make something of it.
 * @param {string} trace
 */
export function explainCommand(trace) {
  const word = /^[\w.:-]+$/.test(trace) ? trace : `'${trace.replaceAll("'", "'\\''")}'`;
  return command(`safenom explain --policy PATH TRACES… --trace=${word}`);
}

/**
 * Stands where there is nothing to show, and says why, or what to do.
 * @param {import("./dom.js").Icon} symbol
 * @param {string} title
 * @param {string} words
 * @param {Child[]} actions
 */
export function empty(symbol, title, words, ...actions) {
  const picture = html("div", `empty-icon ${symbol}`, icon(symbol));
  return html("div", "empty", picture, html("h2", "", title), html("p", "", prose(words)), actions);
}

/** @param {Child[]} words */
export function caution(...words) {
  return html("p", "caution", icon("warning"), html("span", "", words));
}

/**
 * @param {string} title
 * @param {(Child | Child[])[]} content
 */
export function section(title, ...content) {
  return html("section", "section", html("h2", "", title), ...content);
}

/**
 * @param {Child} eyebrow The small line above the title.
 * @param {Child | Child[]} title
 * @param {(Child | Child[])[]} details
 */
export function heading(eyebrow, title, ...details) {
  const parts = [html("div", "eyebrow", eyebrow), html("h1", "", title), html("div", "details", ...details)];
  return html("header", "heading", parts);
}

/**
 * One entry of a list.
 * @typedef {object} Item
 * @property {string} href
 * @property {string} title
 * @property {string} words
 * @property {string} [mark] A count or a word at its end.
 * @property {Tone} [tone] Of the mark.
 * @property {string} [keywords] What else finds it.
 */

/** @param {Item} item */
export function itemLink(item, isCurrent = false) {
  return html(
    "a",
    { class: "item", href: item.href, title: `${item.title}\n${item.words}`, "aria-current": isCurrent && "true" },
    html("span", "item-text", html("span", "item-title", item.title), html("span", "item-words", item.words)),
    item.mark && badge(item.mark, item.tone),
  );
}

/**
 * Fills `container` with the first of `items`, and a button for more.
 * @template T
 * @template {HTMLElement} E
 * @param {E} container
 * @param {T[]} items
 * @param {(item: T) => HTMLElement} draw
 */
export function paged(container, items, draw, first = PAGE) {
  container.append(...items.slice(0, first).map((item) => draw(item)));
  if (items.length > first) {
    const showMore = () => {
      const last = more.previousElementSibling;
      more.remove();
      paged(container, items.slice(first), draw);
      if (last?.nextElementSibling instanceof HTMLElement) last.nextElementSibling.focus();
    };
    const more = button("more", showMore, `${exact(items.length - first)} more`);
    container.append(more);
  }
  return container;
}

/** @param {Item[]} items */
export function itemList(items, first = PAGE) {
  return paged(html("div", "list"), items, itemLink, first);
}

/**
 * The items that have every word of `query`.
 * @template {Item} T
 * @param {T[]} items
 * @param {string} query
 */
export function matching(items, query) {
  const words = query.toLowerCase().split(/\s+/);
  return items.filter((item) => {
    const text = `${item.title} ${item.words} ${item.keywords ?? ""}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
}

/**
 * By the name of a list, what was last typed into its filter.
 * @type {Map<string, string>}
 */
const filters = new Map();

/**
 * A list with a filter, beside the details of the chosen item.
 * @param {string} name Of the items, in the plural.
 * @param {Item[]} items
 * @param {string} chosen Its `href`.
 * @param {Child[]} details
 * @param {Child} [footnote]
 */
export function listAndDetails(name, items, chosen, details, footnote) {
  const input = html("input", { type: "search", placeholder: `Filter ${name}`, "aria-label": `Filter ${name}` });
  const list = html("nav", { class: "list", "aria-label": name, "data-scroll": name });
  const fill = () => {
    filters.set(name, input.value);
    const found = matching(items, input.value);
    const upToChosen = found.findIndex((item) => item.href === chosen) + PAGE;
    list.replaceChildren();
    paged(list, found, (item) => itemLink(item, item.href === chosen), Math.max(PAGE, upToChosen));
    if (found.length === 0) list.append(html("p", "hint", `No ${name} match.`));
  };
  input.value = filters.get(name) ?? "";
  input.addEventListener("input", fill);
  fill();
  const side = html("aside", "chooser", html("label", "filter", icon("search"), input), list, footnote);
  return html("div", "split", side, html("article", "page", details));
}

/**
 * Owns up to what is past the page's limits.
 * @param {[number, string][]} counts Each with what it counts.
 */
export function leftOut(...counts) {
  const parts = counts.filter(([count]) => count > 0).map(([count, what]) => `${exact(count)} more ${what}`);
  return parts.length > 0 && html("p", "hint left-out", `Past the limits of this page: ${parts.join(", ")}.`);
}
