// Fill each shown table with one group of a whole table's rows, which start at `first[group]`.
// The group is the place that is pointed at, or else follows from the player's method and frame.
export default ({tables, method, frame}, sender, event) => {
  const group = frame ? method.value * (frame.end + 1) + frame.value : event.index.indices[0]
  if (group === undefined) return
  for (const [whole, first, shown, view] of tables) {
    const rows = (values) => Array.prototype.slice.call(values, first[group], first[group + 1])
    shown.data = Object.fromEntries(Object.entries(whole.data).map(([k, v]) => [k, rows(v)]))
    view.change.emit()  // A table that keeps its number of rows is not redrawn otherwise.
  }
}
