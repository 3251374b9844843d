// Builds elements. Text is only ever added as text, so no name can become markup.

// "a.card.open" is an <a> of two classes. Names of `properties` with a dash are attributes.
export function h(selector, properties = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(properties)) {
    if (value === undefined || value === null) continue;
    if (name.includes("-")) node.setAttribute(name, value);
    else node[name] = value;
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

// A user's own text, which may run from right to left, or be very long.
export const name = (text) => h("bdi", {}, text);

// A part of the page that `draw` fills, whenever it is given other data. The keyboard keeps its place.
export function region(selector, draw) {
  const node = typeof selector === "string" ? h(selector) : selector;
  const keyOf = (control) => control.dataset.key ?? control.getAttribute("href") ?? control.textContent;
  const controls = () => [...node.querySelectorAll("a, button, summary")];
  let shown;
  const show = (data) => {
    const text = JSON.stringify(data);
    if (text === shown) return;
    shown = text;
    const focused = node.contains(document.activeElement) ? keyOf(document.activeElement) : null;
    const unfolded = [...node.querySelectorAll("details[open] > summary")].map(keyOf);
    node.replaceChildren(...present([draw(data)]));
    for (const summary of node.querySelectorAll("summary")) summary.parentNode.open = unfolded.includes(keyOf(summary));
    if (focused === null) return;
    node.tabIndex = -1;
    (controls().find((control) => keyOf(control) === focused) ?? node).focus({ preventScroll: true });
  };
  return { node, show };
}

export const card = (title, ...content) => h("section.card", {}, title && h("h2", {}, title), content);

export const empty = (title, ...advice) => h("div.empty", {}, h("h2", {}, title), h("p", {}, advice));

export const field = (label, control) => h("label.field", {}, h("span", {}, label), control);

export function facts(pairs) {
  const known = pairs.filter((pair) => pair && pair[1]);
  return h("dl.facts", {}, known.map(([term, value]) => h("div", {}, h("dt", {}, term), h("dd", {}, value))));
}

// `columns` are [title, class, cell of a row]. On a phone, each row becomes a block.
export function table(columns, rows) {
  const head = h("tr", {}, columns.map(([title, kind]) => h(`th.${kind}`, { scope: "col" }, title)));
  const line = (row) => columns.map(([title, kind, cell]) => h(`td.${kind}`, { "data-title": title }, cell(row)));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, rows.map((row) => h("tr", {}, line(row)))));
}
