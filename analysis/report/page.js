"use strict";
const PAGE = 200;
const logs = JSON.parse(document.getElementById("data").textContent);
const [scenario, search, kind, count, more] =
  ["scenario", "search", "kind", "count", "more"].map((id) => document.getElementById(id));
const body = document.querySelector("#events tbody");
let events, matches;

function chooseScenario() {
  const log = logs[scenario.value];
  events = new Map(log.events.map(([id, date, kind, text, cause]) => [id, { id, date, kind, text, cause }]));
  kind.replaceChildren(new Option("All kinds", ""), ...log.kinds.map((name) => new Option(name, name)));
  for (const note of document.querySelectorAll("[data-scenario]")) {
    note.hidden = note.dataset.scenario !== scenario.value;
  }
  filter();
}

function filter() {
  const words = search.value.toLowerCase().split(/\s+/);
  matches = [...events.values()].filter((event) => {
    const text = `${event.date} ${event.kind} ${event.text}`.toLowerCase();
    return (!kind.value || event.kind === kind.value) && words.every((word) => text.includes(word));
  });
  body.replaceChildren();
  showMore();
}

function showMore() {
  const shown = body.querySelectorAll("tr[tabindex]").length;
  for (const event of matches.slice(shown, shown + PAGE)) {
    const row = body.insertRow();
    for (const text of [event.date, event.text, event.id]) row.insertCell().textContent = text;
    row.lastChild.className = "number quiet";
    row.tabIndex = 0;
    row.onclick = () => explain(event, row);
    row.onkeydown = (key) => key.key === "Enter" && explain(event, row);
  }
  more.hidden = shown + PAGE >= matches.length;
  count.textContent = `${Math.min(shown + PAGE, matches.length)} shown of ${matches.length} matching events`;
}

function explain(event, row) {
  document.getElementById("causes")?.remove();
  body.querySelector(".chosen")?.classList.remove("chosen");
  row.classList.add("chosen");
  const list = document.createElement("ol");
  for (let cause = events.get(event.cause); cause; cause = events.get(cause.cause)) {
    list.appendChild(document.createElement("li")).textContent = `because on ${cause.date} ${cause.text}`;
  }
  const causes = body.insertRow(row.sectionRowIndex + 1);
  causes.id = "causes";
  causes.insertCell().colSpan = 3;
  causes.firstChild.append(list.children.length ? list : "No other event caused this; it follows the calendar.");
}

scenario.onchange = chooseScenario;
search.oninput = kind.onchange = filter;
more.onclick = showMore;
chooseScenario();
