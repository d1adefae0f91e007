// The script of logs/review_store.html, which every page of an output folder loads in a hidden frame.
// Firefox gives each local file a storage of its own, so the pages share this file's. It also gives
// them the last table of reviews, which may be newer than they are.

const table = JSON.parse(document.getElementById("table").textContent);
// Local files have no origin, and no web site can put one in a frame.
const trustedOrigin = location.protocol === "file:" ? "*" : location.origin;
let prefix;

addEventListener("message", ({ source, origin, data: { folder, entries } }) => {
  if (source !== parent || ![origin, "*"].includes(trustedOrigin)) return;
  const isFirst = !prefix;
  prefix = storagePrefix(folder);
  const isStored = writeStorage(prefix, entries);
  const everything = isFirst ? { table, entries: readStorage(prefix) } : {};
  parent.postMessage({ isStored, ...everything }, trustedOrigin);
});
watchStorage(() => prefix && parent.postMessage({ entries: readStorage(prefix) }, trustedOrigin));
