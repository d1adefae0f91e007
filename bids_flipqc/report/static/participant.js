// The review of flags on a participant's page.

if (reviewTools) {
  const flags = [...document.querySelectorAll("[data-review]")].map((slot) => {
    const flag = makeFlag(JSON.parse(slot.dataset.review));
    slot.replaceChildren(flagControls(flag));
    document.getElementById(slot.dataset.badge).replaceChildren(decisionBadge(flag));
    return flag;
  });
  // The page's own rows are those that its run was given.
  const counted = new ReviewTable(JSON.parse(reviewTools.dataset.rows).map(asRow));
  const isUnused = (flag) => {
    const { decision } = reviews.table.reviewOf(flag);
    return decision && decision !== counted.reviewOf(flag).decision;
  };
  const notice = document.getElementById("reviews-unused");
  live(notice, () => (notice.hidden = !flags.some(isUnused)));
  initReviews(flags);
}
