"use strict";
// Tasks choose the names, so they enter the page only as text nodes and attribute values.
// Each section draws one page of rows at a time, which keeps thousands of Dags quick.

const review = JSON.parse(document.getElementById("review").textContent);
const filter = document.getElementById("filter");
const marks = {missing: "✕", unused: "○", used: "✓"}; // the most urgent first
const states = Object.keys(marks);
const rowsPerPage = 25, maxColumns = 150, namesUnfolded = 5, maxNames = 1000;

for (const list of Object.keys(review)) {
  review[list] ??= [];
  for (const f of review[list]) {
    f.state = list;
    f.text = [f.who, f.kind, f.resource, list === "reserved" ? f.note : "", ...(f.covered ?? []).map(c => c.resource)].join(" ").toLowerCase();
  }
}
const onReport = new Set(review.onReport.filter(f => !f.ended).map(f => f.who));

function element(tag, properties, ...children) {
  const e = Object.assign(document.createElement(tag), properties);
  e.append(...children);
  return e;
}

// A name filters the page when it is clicked.
function nameButton(name) {
  return element("button", {className: "name", title: name, onclick() { filter.value = name; draw(); }}, name);
}

// fill shows one page of rows in a section, as the nodes that render returns.
function fill(id, rows, noun, render, start = 0) {
  const section = document.getElementById(id), end = Math.min(start + rowsPerPage, rows.length);
  const turn = (label, to, disabled) => element("button", {className: label.toLowerCase(), disabled, onclick() {
    fill(id, rows, noun, render, to);
    section.querySelector(`.pager .${label.toLowerCase()}`).focus();
  }}, label);
  const pager = element("div", {className: "pager quiet"});
  if (rows.length > rowsPerPage) {
    pager.append(`${noun} ${start + 1} to ${end} of ${rows.length} `, turn("Previous", start - rowsPerPage, start === 0), turn("Next", end, end === rows.length));
  }
  const content = rows.length > 0 ? render(rows.slice(start, end)) : [element("p", {className: "quiet"}, "No rows to show.")];
  section.replaceChildren(section.firstElementChild, pager, element("div", {className: "content"}, ...content));
}

function cell(f, field) {
  switch (field) {
    case "who":
    case "resource":
      return nameButton(f[field]);
    case "last":
      return f.last ?? "no date";
    case "covered": {
      const names = element("ul", {}), list = () => names.replaceChildren(
        ...f.covered.slice(0, maxNames).map(c => element("li", {}, element("bdi", {}, c.resource), " ", element("small", {}, c.last ?? ""))),
        f.covered.length > maxNames ? "The text of the review has the rest." : "");
      if (f.covered.length > namesUnfolded) {
        return element("details", {ontoggle: list}, element("summary", {}, `${f.covered.length} names`), names);
      }
      list();
      return names;
    }
  }
  return f[field] ?? "";
}

function list(id, rows, headings) {
  fill(id, rows, "Rows", page => [element("table", {},
    element("thead", {}, element("tr", {}, ...Object.values(headings).map(text => element("th", {scope: "col"}, text)))),
    element("tbody", {}, ...page.map(f => element("tr", {}, ...Object.keys(headings).map(field => element("td", {className: field}, cell(f, field)))))))]);
}

const columnOf = f => `${f.kind} ${f.resource}`;

// matrix draws some Dags against the resources that they touch. Each row is a Dag and its findings, the most urgent first.
function matrix(rows) {
  const touched = new Map(states.flatMap(state => rows.flatMap(([, findings]) => findings.filter(f => f.state === state))).map(f => [columnOf(f), f]));
  const columns = [...touched.keys()].slice(0, maxColumns).sort().map(key => touched.get(key));
  const edge = i => columns[i].kind === columns[i - 1]?.kind ? "" : "first";

  const head = element("thead", {},
    element("tr", {}, element("td", {}), ...[...Map.groupBy(columns, f => f.kind)].map(([kind, group]) =>
      element("th", {className: group.length > 12 ? "first wide" : "first", scope: "colgroup", colSpan: group.length}, kind.replace(":", "\n")))),
    element("tr", {}, element("td", {}), ...columns.map((f, i) => element("th", {className: edge(i), scope: "col"}, nameButton(f.resource)))));

  const body = rows.map(([who, findings]) => {
    const byColumn = Map.groupBy(findings, columnOf);
    const name = element("th", {scope: "row"}, nameButton(who), onReport.has(who) ? element("span", {className: "tag report"}, "on report") : "");
    return element("tr", {}, name, ...columns.map((column, i) => {
      const f = byColumn.get(columnOf(column))?.[0];
      if (!f) {
        return element("td", {className: edge(i)});
      }
      const title = [`${f.state}: ${f.who}, ${columnOf(f)}`, f.last && `last on ${f.last}`, f.where, f.note].filter(Boolean).join("\n");
      return element("td", {className: `${edge(i)} ${f.state}`, title}, element("i", {role: "img", ariaLabel: f.state}, marks[f.state]));
    }));
  });

  const hidden = touched.size - columns.length;
  return [
    hidden > 0 ? element("p", {className: "quiet"}, `${hidden} more resources do not fit. Narrow the filter, or see the lists below.`) : "",
    element("table", {}, head, element("tbody", {}, ...body)),
  ];
}

function draw() {
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  const matching = id => document.getElementById(`show-${id}`)?.checked === false ? [] : review[id].filter(f => words.every(word => f.text.includes(word)));
  const [missing, unused, used] = states.map(matching);

  fill("matrix", [...Map.groupBy([missing, unused, used].flat(), f => f.who)], "Dags", matrix);
  list("missing", missing, {who: "Who", kind: "Kind", resource: "Resource", last: "Last seen", note: "Note"});
  list("unused", unused, {who: "Who", kind: "Kind", resource: "Grant", where: "Where", note: "Note"});
  list("onReport", matching("onReport"), {who: "Who", where: "Where", note: "Note"});
  list("neverFailed", matching("neverFailed"), {who: "Dags whose failure callbacks may need grants that no log shows"});
  list("beyond", matching("beyond"), {who: "Who", resource: "Trigger", where: "Where", note: "Note"});
  list("reserved", matching("reserved"), {kind: "Kind", resource: "Pattern", where: "Where", note: "Admits"});
  list("prefixes", matching("prefixes"), {who: "Who", kind: "Kind", resource: "Grant", where: "Where", covered: "Covered, and last used"});
  list("used", used, {who: "Who", kind: "Kind", resource: "Resource", last: "Last used", where: "Granted at", note: "Note"});
}

document.querySelector("search").addEventListener("input", draw);
draw();
