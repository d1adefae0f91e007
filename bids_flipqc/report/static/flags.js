// The group page's tables of flags: their filter by decision, and deciding on many at once.

// A row of such a table has these many cells before the values that `makeFlag` takes.
const FLAG_COLUMNS = 4;
const decisionFilter = document.getElementById("decision-filter");
const flagsByRow = new Map();

function flagOf(row) {
  if (!flagsByRow.has(row)) {
    const flag = makeFlag([row[0], ...row.slice(FLAG_COLUMNS)]);
    flagsByRow.set(row, flag.image ? flag : { ...flag, content: reviewTools.dataset.content });
  }
  return flagsByRow.get(row);
}

function passesDecisionFilter(flag) {
  const wanted = viewState.decision ?? "all";
  if (wanted === "all" || !flag.code) return wanted === "all";
  if (wanted !== "changed") return decisionOf(flag) === wanted;
  const [now, before] = [reviews.current, reviews.table].map((table) => table.reviewOf(flag));
  return !saysTheSame(now, before) || reviews.overruled(flag);
}

// Let the reviewer decide on the flags that the filters show. Those that are decided already change
// only if the filter asks for them, and no note is replaced. Each flag gets a row of its own.
function manyFlagsControls(code, allFlags, shownFlags) {
  const offers = new Set(allFlags.map((flag) => flag.answers));
  const menu = decisionMenu(
    offers.size === 1 ? [...offers][0] : "{}",
    `Decision on many of ${code}`,
  );
  const note = noteField();
  const apply = element("button", { type: "button" }, "Apply");
  const label = element("strong");
  const isFiltered = () => !["all", ""].includes(viewState.decision ?? "all");
  const targets = () => shownFlags().filter((flag) => isFiltered() || !decisionOf(flag));

  apply.addEventListener("click", () => {
    const rows = targets().flatMap((flag) => {
      return reviews.rowsToReview(flag, {
        ...changesOf(menu.value),
        note: joinNotes(reviews.current.reviewOf(flag).note, cleanCell(note.value)),
      });
    });
    [menu.value, note.value] = ["", ""];
    reviews.edit(rows, { isUndoable: true });
  });
  const undo = element("button", { type: "button" }, "Undo");
  undo.addEventListener("click", () => reviews.undo());
  const controls = element(
    "fieldset",
    { className: "whole-group" },
    label,
    menu,
    note,
    apply,
    undo,
  );
  menu.addEventListener("change", () => controls.refresh());
  return live(controls, () => {
    const [count, last] = [targets().length, reviews.lastAction];
    label.textContent = `All ${formatCount(count)} ${isFiltered() ? "shown" : "undecided"}:`;
    apply.disabled = !count || !(menu.value || isFiltered());
    undo.hidden = !allFlags.some((flag) => reviews.entries.get(flag.key)?.action === last);
    controls.disabled = !isReviewReady;
  });
}

function initFlagGroup(group) {
  const container = group.querySelector(".data");
  const withGaps = tableRows[container.dataset.table].map(flagOf);
  const flags = withGaps.filter((flag) => flag.code);
  const table = initTable(container, group.id, {
    isWanted: (row) => passesDecisionFilter(flagOf(row)),
    // The decision and the note are searched and sorted as they are now.
    cellsOf(row) {
      const flag = flagOf(row);
      return [row[0], row[1], flag.code && describeReview(reviews.current.reviewOf(flag), flag)];
    },
  });
  if (flags.length > 1) {
    const shownFlags = () =>
      table
        .matchingRows()
        .map(flagOf)
        .filter((flag) => flag.code);
    const controls = manyFlagsControls(group.dataset.code, flags, shownFlags);
    container.before(controls);
    container.querySelector("[type=search]").addEventListener("input", controls.refresh);
  }
  const count = group.querySelector(".decided");
  if (flags.length)
    live(count, () => (count.textContent = `, ${formatCount(countDecided(flags))} decided`));
  function redraw(toFirstPage) {
    group.hidden = !withGaps.some(passesDecisionFilter);
    table.update(toFirstPage);
  }
  return { flags, redraw };
}

if (reviewTools) {
  const groups = [...document.querySelectorAll(".flag-group")].map(initFlagGroup);
  const redrawGroups = (toFirstPage) => groups.forEach((group) => group.redraw(toFirstPage));
  bindToViewState(decisionFilter, viewState, "decision", () => {
    redrawGroups(true);
    redrawReviews();
  });
  initReviews(
    groups.flatMap((group) => group.flags),
    () => redrawGroups(false),
  );
}
