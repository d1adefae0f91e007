// What the scripts of the group page and of the participants' pages share.

function element(tag, properties = {}, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

const formatCount = (count) => count.toLocaleString("en");
const pluralise = (count, noun) => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;
