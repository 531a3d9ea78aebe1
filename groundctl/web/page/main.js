// Joins the server's news to the scene, the stage and the panel.

import { Connection } from "./connection.js";
import { Controls } from "./controls.js";
import { loadLand } from "./earth.js";
import * as panel from "./panel.js";
import { Scene } from "./scene.js";
import { Stage } from "./stage.js";

const TRACES_EVERY_MS = 250;
const CLOCK_EVERY_MS = 200;

export let scene, stage;
let controls;

const land = await loadLand();
const connection = new Connection({
  hello(hello) {
    scene = new Scene(hello);
    stage = new Stage(panel.byId("stage"), scene, land);
    panel.showRun(hello, scene);
    panel.showClock(scene.clock);
    controls = new Controls(connection, stage);
    setInterval(panel.showClock, CLOCK_EVERY_MS, scene.clock);
  },
  outage(outage) {
    scene.setOutage(outage);
    panel.showOutage(outage);
    stage.redraw();
    controls.damageChanged();
  },
  traces({ traces }) {
    scene.addComets(traces, TRACES_EVERY_MS);
    stage.redraw("top");
  },
  pulse(pulse) {
    if (scene.load || pulse.load) stage.redraw();
    scene.clock.correct(pulse.time_s);
    scene.setLoad(pulse.load);
    panel.showPulse(pulse);
  },
  ended(reason) {
    scene?.clock.stop();
    controls?.end();
    panel.showEnd(reason);
  },
});
