// Elements, tables, pickers and figures. Users' text is only ever set as text.
"use strict";

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const note = (text) => element("p", { className: "note" }, text);
const box = (className, ...children) => element("div", { className }, ...children);

function section(title, ...children) {
  const made = element("section", {}, element("h2", {}, title), ...children);
  document.querySelector("main").append(made);
  return made;
}

// A cell is text or an element. Each row's first cell is its heading.
function table(headers, rows, caption = "") {
  const heading = (scope) => (cell) => element("th", { scope }, cell);
  const row = ([first, ...rest]) => element("tr", {}, heading("row")(first), ...rest.map((cell) => element("td", {}, cell)));
  const head = element("thead", {}, element("tr", {}, ...headers.map(heading("col"))));
  const whole = element("table", {}, element("caption", {}, caption), head, element("tbody", {}, ...rows.map(row)));
  return element("div", { className: "scroll", tabIndex: 0 }, whole);
}

// A labelled list. The reader's choice holds among new choices, and on coming back to the page.
function picker(id, label, choices, changed) {
  const select = element("select", { id, autocomplete: "off" });
  let wanted = history.state?.[id];
  const made = {
    label: element("label", {}, label, select),
    get at() { return select.selectedIndex; },
    get text() { return select.selectedOptions[0].text; },
    offer(offered) {
      select.replaceChildren(...offered.map((choice) => element("option", {}, String(choice))));
      select.selectedIndex = Math.max([...select.options].findIndex((option) => option.text === wanted), 0);
    },
    choose(at) {
      select.selectedIndex = at;
      wanted = made.text;
      history.replaceState({ ...history.state, [id]: wanted }, "");
      changed();
    },
  };
  select.onchange = () => made.choose(made.at);
  made.offer(choices);
  return made;
}

// A titled part that stays on one sheet of paper, where `about` says what was chosen.
function panel(title, ...children) {
  const about = element("span", { className: "printed" });
  return Object.assign(box("panel", element("h3", {}, title, about), ...children), { about });
}

// What `packed` in document.py wrote, as a function from the leading indices to a row.
function unpack({ shape, low, step, codes }) {
  const bytes = atob(codes);
  return (...indices) => {
    const length = shape.at(-1);
    const first = length * indices.reduce((place, index, axis) => place * shape[axis] + index, 0);
    return Array.from({ length }, (_, at) => {
      const code = bytes.charCodeAt(2 * (first + at)) + 256 * bytes.charCodeAt(2 * (first + at) + 1);
      return code === 65535 ? null : low + step * code;
    });
  };
}

const unpackAll = (arrays) => Object.fromEntries(Object.entries(arrays).map(([name, one]) => [name, unpack(one)]));
const offset = (seconds) => REPORT.clock.offsets.findLast(([from]) => from <= seconds)?.[1] ?? 0;
const clock = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 16).replace("T", " ");

// The local time. In the hour that autumn repeats, it has its offset.
function stamp(seconds) {
  const own = offset(seconds);
  const isRepeated = [-3600, 3600].map((away) => offset(seconds + away)).some((other) => other !== own && offset(seconds + own - other) === other);
  return clock(seconds + own) + (isRepeated ? ` ${own < 0 ? "-" : "+"}${clock(Math.abs(own)).slice(11)}` : "");
}

const number = (value) => (value == null ? "" : Math.abs(value) >= 1000 ? value.toFixed(0) : value.toFixed(Math.abs(value) >= 10 ? 2 : 3));
const percent = (value) => (value == null ? "" : `${(100 * value).toFixed(1)}%`);
const withUnit = (words, unit) => (unit ? `${words} (${unit})` : words);
const titled = ({ title, unit }) => withUnit(title, unit);
