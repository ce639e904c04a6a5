// Shows the searchable table of one replicate's events, and the chain of causes of a chosen event.
// Relies on drawing.js, and on the excerpts of the log from events.py.
const EVENTS_PER_PAGE = 200;
const EMPTY_LOG = { lanes: [], kinds: [], events: [], left_out: "" };
const eventTableBody = document.querySelector("#events tbody");
let eventsById;
let matchingEvents;

/** Gives the replicate whose events are shown, which is the median one if the reader has chosen all. */
const loggedReplicate = () => (view.replicate === "" ? data.median_replicate : view.replicate);
/** Gives the excerpt of the log for the chosen scenario and replicate. */
const chosenLog = () => data.scenarios[view.scenario].logs[loggedReplicate()] ?? EMPTY_LOG;

/** Reads the chosen log into `eventsById`, and shows its table, its menu of kinds and what was left out. */
function showEvents() {
  const log = chosenLog();
  eventsById = new Map();
  for (const [id, date, kindIndex, sentenceIndex, cause] of log.events) {
    eventsById.set(id, { id, date, kind: log.kinds[kindIndex], text: data.sentences[sentenceIndex], cause });
  }
  const chosenKind = byId("kind").value;
  const options = log.kinds.map((kind) => new Option(kind, kind, false, kind === chosenKind));
  byId("kind").replaceChildren(new Option("All kinds", ""), ...options);

  let note = hasSeveralReplicates() ? `These are of replicate ${loggedReplicate()}. ` : "";
  if (log.left_out) note += `Left out here: ${log.left_out}. "limanda log" reads the whole log.`;
  byId("left-out").textContent = note;
  filterEvents();
}

/** Restarts the table with the events that match the chosen years, the kind and every word of the search. */
function filterEvents() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const kind = byId("kind").value;
  matchingEvents = [...eventsById.values()].filter((event) => {
    const text = `${event.date} ${event.kind} ${event.text}`.toLowerCase();
    // The run ends on 1 January after its last year, and events of that day count in the last year.
    const year = Math.min(parseInt(event.date, 10), LAST_YEAR);
    const isInYears = year >= view.from && year <= view.to;
    const isOfKind = !kind || event.kind === kind;
    return isInYears && isOfKind && words.every((word) => text.includes(word));
  });
  eventTableBody.replaceChildren();
  showMoreEvents();
}

/** Adds the next page of matching events to the table. */
function showMoreEvents() {
  const start = eventTableBody.querySelectorAll("tr[tabindex]").length;
  const end = Math.min(start + EVENTS_PER_PAGE, matchingEvents.length);
  for (const event of matchingEvents.slice(start, end)) {
    const idCell = html("td", { class: "number quiet" }, event.id);
    const row = html("tr", {}, html("td", {}, event.date), html("td", {}, event.text), idCell);
    eventTableBody.append(row);
    makeSelectable(row, () => {
      byId("causes")?.remove();
      row.after(html("tr", { id: "causes" }, html("td", { colspan: 3 }, listCauses(event))));
    });
  }
  byId("more").hidden = end === matchingEvents.length;
  byId("count").textContent = `${end} shown of ${matchingEvents.length} matching events`;
}

/** Lets a click or the Enter key mark an element as the chosen one of its siblings, and call `onSelect`. */
function makeSelectable(element, onSelect) {
  element.setAttribute("tabindex", 0);
  element.onclick = () => {
    element.parentNode.querySelector(".chosen")?.classList.remove("chosen");
    element.classList.add("chosen");
    onSelect();
  };
  element.onkeydown = ({ key }) => {
    if (key === "Enter") element.onclick();
  };
}

/** Makes a list of an event's cause, the cause of that and so on, or a sentence if there is no cause. */
function listCauses(event) {
  const items = [];
  for (let cause = eventsById.get(event.cause); cause; cause = eventsById.get(cause.cause)) {
    items.push(html("li", {}, `because on ${cause.date} ${cause.text}`));
  }
  if (!items.length) return "No other event caused this; it follows the calendar or a script.";
  return html("ol", {}, items);
}

byId("search").oninput = filterEvents;
byId("kind").onchange = filterEvents;
byId("more").onclick = showMoreEvents;
