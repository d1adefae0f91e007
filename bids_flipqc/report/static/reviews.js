// The controls for reviewing flags, on the group page and on the participants' pages. They hold no
// state: each has a `refresh` that draws it from the model, and its events only change the model.

const DECISION_LABELS = {
  "": "undecided",
  accept: "release as it is",
  reject: "must be corrected",
};

const OVERRULED_LABELS = {
  browser: "Earlier in this browser",
  table: "The last table says",
  lapsed: "Before the files changed",
};

// This element exists only on a page with flags to decide.
const reviewTools = document.getElementById("review-tools");
const sharedReviews =
  reviewTools && new SharedReviews(JSON.parse(reviewTools.dataset.rows), redrawReviews);
const reviews = sharedReviews?.model;
// The flags that this page can decide.
const pageFlags = [];
let isReviewReady = false;

function redrawReviews() {
  for (const control of document.querySelectorAll(".live")) control.refresh();
}

// Draw an element now, and again whenever the model changes.
function live(control, refresh) {
  control.classList.add("live");
  control.refresh = refresh;
  refresh();
  return control;
}

// Set a field, unless it differs only by what is being typed, such as a final space.
function showText(input, text) {
  if (cleanCell(input.value) !== text) input.value = text;
}

const decisionOf = (flag) => reviews.current.reviewOf(flag).decision;
const countDecided = (flags) => flags.filter(decisionOf).length;

// A menu's value is a decision, or "reject:" and an answer.
function choiceOf({ decision, answer }, flag) {
  if (!answer) return decision;
  const offered = Object.keys(JSON.parse(flag.answers));
  // The table may name the mirrored image by its path.
  const file = flag.image.endsWith(answer)
    ? "image"
    : answer.includes(".nii")
      ? "reference"
      : answer;
  return `reject:${offered.find((each) => each.toLowerCase() === file.toLowerCase()) ?? answer}`;
}

function changesOf(choice) {
  const [, decision, answer] = choice.match(/^([^:]*):?(.*)$/);
  return { decision, answer };
}

// `answers` is the JSON of each answer's label.
function labelOf(choice, answers) {
  const { decision, answer } = changesOf(choice);
  const detail = new Map(Object.entries(JSON.parse(answers))).get(answer) ?? answer;
  return DECISION_LABELS[decision] + (answer && `: ${detail}`);
}

function decisionMenu(answers, ariaLabel) {
  const withAnswers = Object.keys(JSON.parse(answers)).map((answer) => `reject:${answer}`);
  const choices = [...Object.keys(DECISION_LABELS), ...withAnswers];
  const options = choices.map((choice) => new Option(labelOf(choice, answers), choice));
  return element("select", { ariaLabel, autocomplete: "off" }, ...options);
}

const noteField = () =>
  element("input", { type: "text", placeholder: "Note", ariaLabel: "Note", autocomplete: "off" });

function describeReview(review, flag) {
  return labelOf(choiceOf(review, flag), flag.answers) + (review.note && `, “${review.note}”`);
}

function describeOverruled({ source, review }, flag) {
  const holds = source === "lapsed" && review.decision === "reject";
  const effect = holds ? " This fails --release until you decide otherwise." : "";
  return `${OVERRULED_LABELS[source]}: ${describeReview(review, flag)}.${effect}`;
}

function flagControls(flag) {
  const [menu, note] = [decisionMenu(flag.answers, `Decision on ${flag.code}`), noteField()];
  const signature = element("span", { className: "muted" });
  const overruledText = element("span");
  const restore = element("button", { type: "button" }, "Use that");
  const overruled = element("span", { className: "muted overruled" }, overruledText, " ", restore);
  const change = (changes) => reviews.edit(reviews.rowsToReview(flag, changes));
  menu.addEventListener("change", () => change(changesOf(menu.value)));
  note.addEventListener("input", () => change({ note: note.value }));
  restore.addEventListener("click", () => {
    const { source, review } = reviews.overruled(flag);
    const changes = { ...review, note: joinNotes(note.value, review.note) };
    reviews.edit(reviews.rowsToReview(flag, changes, source === "lapsed" && review.decision));
  });

  const controls = element("fieldset", { className: "review" }, menu, note, signature, overruled);
  controls.dataset.flag = flag.key;
  return live(controls, () => {
    const review = reviews.current.reviewOf(flag);
    const choice = choiceOf(review, flag);
    if (![...menu.options].some((option) => option.value === choice)) {
      menu.add(new Option(labelOf(choice, flag.answers), choice));
    }
    if (menu.value !== choice) menu.value = choice;
    showText(note, review.note);
    note.title = review.note;
    const isByPattern = review.image !== flag.image && isPattern(review);
    signature.textContent = [
      isByPattern && `by the pattern ${review.image}`,
      review.patternNote && `“${review.patternNote}”`,
      review.reviewer,
      review.date.replace(/T.*/, ""),
      !saysTheSame(review, reviews.table.reviewOf(flag)) && "not in the last table",
    ]
      .filter(Boolean)
      .join(", ");
    const other = reviews.overruled(flag);
    overruled.hidden = !other;
    overruledText.textContent = other ? describeOverruled(other, flag) : "";
    controls.dataset.decision = review.decision;
    controls.disabled = !isReviewReady;
  });
}

function decisionBadge(flag) {
  const badge = element("span", { className: "badge" });
  return live(badge, () => {
    badge.dataset.decision = decisionOf(flag);
    badge.textContent = DECISION_LABELS[badge.dataset.decision];
  });
}

// The tools above the flags.

// By itself, a participant's page has only the rows on its own flags.
const hasWholeTable = () => sharedReviews.hasStoresTable || "content" in reviewTools.dataset;

async function synchroniseReviews() {
  reviewTools.ariaBusy = "true";
  await sharedReviews.synchronise();
  reviewTools.ariaBusy = null;
  if (hasWholeTable()) reviews.settle(reviewTools.dataset.content);
  redrawReviews();
}

async function downloadReviews() {
  await synchroniseReviews();
  const file = new Blob([formatReviews(reviews.current.rows)], {
    type: "text/tab-separated-values",
  });
  const name = hasWholeTable()
    ? "reviews.tsv"
    : `${document.querySelector("h1").textContent}_reviews.tsv`;
  element("a", { href: URL.createObjectURL(file), download: name }).click();
  reviews.markDownloaded();
}

// Merge a file into the reviews, and return a sentence on what came of it.
async function loadReviews(file) {
  try {
    const rows = parseReviews(new Uint8Array(await file.arrayBuffer()));
    const { taken, replaced, older } = reviews.load(rows, pageFlags);
    return [
      `${file.name} has ${pluralise(rows.length, "review")}, of which ${formatCount(taken)} changed something.`,
      replaced && `It replaced ${pluralise(replaced, "earlier decision")}.`,
      older && `For ${formatCount(older)}, the file's decision is older or undated, and was not taken.`,
    ]
      .filter(Boolean)
      .join(" ");
  } catch (error) {
    return `${file.name} was not loaded: ${error.message}.`;
  }
}

const canLoseEdits = () => !sharedReviews.isStoredHere && !sharedReviews.isStoredForAll;

function drawReviewTools() {
  const part = (id) => document.getElementById(id);
  const [nDecided, nPending] = [countDecided(pageFlags), reviews.pending.size];
  Object.assign(reviewTools.querySelector("progress"), { max: pageFlags.length, value: nDecided });
  part("progress").textContent =
    `${formatCount(nDecided)} of ${pluralise(pageFlags.length, "flag")} on this page decided`;
  part("unsaved").textContent = reviews.needsDownload ? "Not downloaded yet" : "";
  part("pending").textContent = nPending
    ? `${pluralise(nPending, "change")} since the last table, on all pages.`
    : "";
  const isOverruled = (flag) =>
    reviews.editAt(flag.key) && reviews.overruled(flag)?.source === "browser";
  const nOverruled = pageFlags.filter(isOverruled).length;
  part("overruled").textContent = nOverruled
    ? `The last table overrules this browser on ${pluralise(nOverruled, "flag")}. Each shows both reviews.`
    : "";
  part("discard").hidden = !nPending;
  part("undo").hidden = !reviews.lastAction;
  part("not-stored").hidden = !canLoseEdits();
  part("not-shared").hidden = sharedReviews.isStoredForAll || canLoseEdits();
  showText(part("reviewer"), reviews.reviewer);
  reviewTools.disabled = !isReviewReady;
}

// `onManyChanged` is called after a change that may concern any of the flags.
async function initReviews(flags, onManyChanged = () => {}) {
  for (const flag of flags) pageFlags.push(flag);
  const on = (id, type, listener) => document.getElementById(id).addEventListener(type, listener);
  const report = (sentence) => {
    document.getElementById("review-message").textContent = sentence;
    onManyChanged();
  };
  on("download", "click", downloadReviews);
  on("reviewer", "input", (event) => (reviews.reviewer = event.target.value));
  on("load", "click", () => document.getElementById("load-file").click());
  on("load-file", "change", async ({ target }) => {
    if (target.files.length) report(await loadReviews(target.files[0]));
    target.value = "";
  });
  on("undo", "click", () => {
    reviews.undo();
    report("Undone.");
  });
  on("discard", "click", () => {
    reviews.discardPending();
    report("The changes are discarded.");
  });
  addEventListener("beforeunload", (event) => {
    if (canLoseEdits() && reviews.needsDownload) event.preventDefault();
  });
  addEventListener("pageshow", (event) => event.persisted && synchroniseReviews());
  document.addEventListener("visibilitychange", () => document.hidden || synchroniseReviews());
  live(reviewTools, drawReviewTools).hidden = false;

  await synchroniseReviews();
  sharedReviews.adoptEarlierEdits(flags);
  isReviewReady = true;
  onManyChanged();
  redrawReviews();
}
