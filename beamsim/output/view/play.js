// Move the slider on while the button is down, and start again at its end.
export default ({frame, frame_ms}, button) => {
  clearInterval(window.playing)
  button.label = button.active ? "Pause" : "Play"
  if (button.active)
    window.playing = setInterval(() => frame.value = (frame.value + 1) % (frame.end + 1), frame_ms)
}
