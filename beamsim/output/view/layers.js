// Colour the places and the buildings as the chosen layer says, and show only its bar.
export default ({layers}, buttons) => {
  layers.forEach(({bar}, index) => { if (bar) bar.visible = index == buttons.active })
  for (const [glyph, colour] of layers[buttons.active].fills) glyph.fill_color = colour
}
