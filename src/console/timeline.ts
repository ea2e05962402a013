import { byId, utc } from "./dom.js";
import type { Scene } from "./scene.js";

const STEPS = 1000;
const FRAME_MS = 200;
const STEPS_PER_FRAME = 5;

/** The slider that moves the scene through the fleet's history. At its right end, the scene is live. */
export function setUpTimeline(scene: Scene): void {
  const [slider, play, live] = [
    byId<HTMLInputElement>("time"),
    byId<HTMLButtonElement>("play"),
    byId<HTMLButtonElement>("live"),
  ];
  let playing: ReturnType<typeof setInterval> | undefined;

  function setPlaying(isOn: boolean): void {
    clearInterval(playing);
    playing = isOn ? setInterval(() => moveTo(slider.valueAsNumber + STEPS_PER_FRAME), FRAME_MS) : undefined;
    play.textContent = isOn ? "Pause" : "Replay";
  }

  function moveTo(step: number): void {
    const { start = 0, end = 0 } = scene.fleet ?? {};
    scene.atMs = step >= STEPS ? undefined : Math.round(start + ((end - start) * step) / STEPS);
    slider.valueAsNumber = step;
    byId("clock").textContent = slider.ariaValueText = scene.atMs === undefined ? "Now" : `${utc(scene.atMs)} UTC`;
    live.disabled = scene.atMs === undefined;
    if (live.disabled) setPlaying(false);
    scene.refresh();
  }

  slider.oninput = () => moveTo(slider.valueAsNumber);
  live.onclick = () => moveTo(STEPS);
  play.onclick = () => {
    if (scene.atMs === undefined) moveTo(0);
    setPlaying(playing === undefined);
  };
  scene.listeners.push(() => {
    slider.disabled = play.disabled = scene.fleet?.start === undefined;
  });
}
