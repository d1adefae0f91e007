// The entries that the browser's local storage keeps for one output folder.
//
// Each page has its own copy of them, and so has logs/review_store.html. Copies are merged entry by
// entry, the newer one winning, and no entry is ever removed. So the order of merging is of no
// consequence, and a page that was left open cannot undo what another has done.

// What has become of an edit. Reaching a later stage does not alter its time, `changed`.
const STAGES = ["new", "downloaded", "applied", "discarded"];
const STORAGE_EVENT_DELAY_MS = 100;

const storagePrefix = (folder) => `bids_flipqc ${folder} `;

function isNewer(entry, other) {
  if (!other || entry.changed !== other.changed) return !other || entry.changed > other.changed;
  return STAGES.indexOf(entry.stage) > STAGES.indexOf(other.stage);
}

// Return [key, value] for each stored item whose key starts with `prefix`, which is cut off.
function readStorage(prefix) {
  try {
    return Object.keys(localStorage)
      .filter((key) => key.startsWith(prefix))
      .map((key) => [key.slice(prefix.length), JSON.parse(localStorage.getItem(key))]);
  } catch {
    return [];
  }
}

// Return whether the entries could be stored. The storage may be disabled, or full.
function writeStorage(prefix, entries) {
  try {
    for (const [key, entry] of entries) {
      const stored = JSON.parse(localStorage.getItem(prefix + key));
      if (isNewer(entry, stored)) localStorage.setItem(prefix + key, JSON.stringify(entry));
    }
    return true;
  } catch {
    return false;
  }
}

// Call back once after another page has changed any number of items.
function watchStorage(callback) {
  let timer;
  addEventListener("storage", () => {
    clearTimeout(timer);
    timer = setTimeout(callback, STORAGE_EVENT_DELAY_MS);
  });
}
