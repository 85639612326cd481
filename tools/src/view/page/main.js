// The frame of the page: its tabs, its address, and the keyboard.
//
// All that is chosen is in the address after `#`, so Back works and a link leads a colleague to the same place. Each
// change draws the tab anew, and then puts the focus and the scroll bars back where they were.

import { contextTab } from "./context.js";
import { button, compact, html, icon } from "./dom.js";
import { flowsTab } from "./flows.js";
import { overviewTab } from "./overview.js";
import { badge } from "./parts.js";
import { policiesTab } from "./policies.js";
import { linkTo, report, totals } from "./report.js";
import { openSearch } from "./search.js";
import { violationsTab } from "./violations.js";

/** @type {{ id: string, name: string, draw: (address: string[]) => HTMLElement, mark?: HTMLElement | false }[]} */
const TABS = [
  { id: "overview", name: "Overview", draw: overviewTab },
  { id: "flows", name: "Data flow", draw: flowsTab },
  { id: "context", name: "Context", draw: contextTab, mark: countMark(totals.lostCalls + totals.gaps, "warning") },
  { id: "policies", name: "Policies", draw: policiesTab, mark: countMark(report.policies.length, "plain") },
  { id: "violations", name: "Violations", draw: violationsTab, mark: countMark(totals.violations, "bad") },
];

const main = html("main", {});
const tabLinks = TABS.map(({ id, name, mark }, place) =>
  html("a", { href: `#${id}`, title: `${name} (${place + 1})`, "aria-keyshortcuts": place + 1 }, name, mark),
);

/**
 * By their `data-scroll`, where the lists and drawings were scrolled to.
 * @type {Map<string | null, ScrollToOptions>}
 */
const scrolled = new Map();

/**
 * @param {number} count
 * @param {import("./parts.js").Tone} tone
 */
function countMark(count, tone) {
  return count > 0 && badge(compact(count), tone);
}

/**
 * The element of the new drawing that stands for `old`.
 * @param {Element} old
 */
function successorOf(old) {
  if (old.id) return document.getElementById(old.id);
  const same = (/** @type {Element} */ link) =>
    link.getAttribute("href") === old.getAttribute("href") && link.classList[0] === old.classList[0];
  return [...main.querySelectorAll("a")].find(same);
}

function drawTab() {
  const [id, ...address] = location.hash.slice(1).split("/");
  const tab = TABS.find((known) => known.id === id) ?? TABS[0];
  const focused = main.contains(document.activeElement) && document.activeElement;
  for (const pane of main.querySelectorAll("[data-scroll]")) {
    scrolled.set(pane.getAttribute("data-scroll"), { left: pane.scrollLeft, top: pane.scrollTop });
  }
  main.replaceChildren(tab.draw(address));
  for (const pane of main.querySelectorAll("[data-scroll]"))
    pane.scrollTo(scrolled.get(pane.getAttribute("data-scroll")));
  main.querySelector(".chooser [aria-current]")?.scrollIntoView({ block: "nearest" });
  // A narrow window scrolls as a whole, and would lose sight of the list.
  if (main.clientHeight < innerHeight) main.querySelector(".offending")?.scrollIntoView({ block: "nearest" });
  if (focused) successorOf(focused)?.focus({ preventScroll: true });
  for (const [place, link] of tabLinks.entries()) link.ariaCurrent = TABS[place] === tab ? "page" : null;
  document.title = `${tab.name} · SafeNom`;
}

function switchTheme() {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  root.dataset.theme = (root.dataset.theme ?? system) === "dark" ? "light" : "dark";
}

/**
 * Moves the focus up or down in the list that has it. Beside its details, a list also opens the item.
 * @param {KeyboardEvent} event
 */
function moveInList(event) {
  const focused = document.activeElement;
  const list = focused?.closest(".search, .chooser, .panel");
  if (!list) return;
  event.preventDefault();
  const stops = [.../** @type {NodeListOf<HTMLElement>} */ (list.querySelectorAll("input, .item, .more"))];
  const next = stops[stops.findIndex((stop) => stop === focused) + (event.key === "ArrowDown" ? 1 : -1)];
  next?.focus();
  if (next instanceof HTMLAnchorElement && list.matches(".chooser")) location.replace(next.href);
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  if (event.key === "ArrowDown" || event.key === "ArrowUp") return moveInList(event);
  const isTyping = event.target instanceof HTMLInputElement || document.querySelector("dialog[open]");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "/") {
    event.preventDefault();
    openSearch();
  } else if (event.key === "Escape" && location.hash.startsWith(`${linkTo.overview}/`)) {
    location.hash = linkTo.overview;
  } else if (/^[1-9]$/.test(event.key)) {
    tabLinks[Number(event.key) - 1]?.click();
  }
}

const logo = html("img", { src: document.querySelector("link[rel=icon]")?.getAttribute("href") ?? "", alt: "" });
const themeLabel = "Switch between light and dark";
const header = html("header", "top", [
  html("a", { class: "brand", href: linkTo.overview, title: `SafeNom ${report.version}` }, logo, "SafeNom"),
  html("nav", { class: "tabs", "aria-label": "Tabs" }, tabLinks),
  button("open-search", openSearch, icon("search"), "Search", html("kbd", "", "/")),
  button({ class: "tool", "aria-label": themeLabel, title: themeLabel }, switchTheme, icon("theme")),
]);
document.body.append(header, main);
addEventListener("hashchange", drawTab);
addEventListener("redraw", drawTab);
addEventListener("keydown", onKey);
drawTab();
