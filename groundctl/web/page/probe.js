// The user's own packet: its two ends, and sending it again whenever its route may have changed.

import { byId, showError, showRoute } from "./panel.js";

export class Probe {
  #sending = false;
  #wanted = false;
  #question = 0; // counts changes of the ends, so that an answer to older ones is ignored
  #faceIt = false;

  constructor(connection, stage) {
    Object.assign(this, { connection, stage, scene: stage.scene });
  }

  get busy() {
    return this.#sending;
  }

  /** With both ends, this sends. `faceIt` turns the view to the route when it comes. */
  choose(src, dst, faceIt = false) {
    const { scene } = this;
    Object.assign(scene, { src, dst, route: null, earlierRoute: null });
    byId("src").value = src ? scene.nameOf(src) : "";
    byId("dst").value = dst ? scene.nameOf(dst) : "";
    this.#question++;
    this.#faceIt = faceIt;
    showError(null);
    this.#show();
    this.send();
  }

  /** One at a time: wishes that come meanwhile make one more packet between them. */
  async send() {
    this.#wanted = true;
    if (this.#sending) return;
    this.#sending = true;
    byId("packet").ariaBusy = "true";
    while (this.#wanted && this.scene.dst) {
      this.#wanted = false;
      await this.#sendOne();
    }
    this.#sending = false;
    byId("packet").ariaBusy = "false";
  }

  async #sendOne() {
    const { scene } = this;
    const [question, { src, dst }] = [this.#question, scene];
    let route = null;
    try {
      const order = { src: scene.spell(src), dst: scene.spell(dst), policy: byId("policy").value };
      route = { src, dst, ...(await this.connection.order("send", order)) };
    } catch (error) {
      if (question === this.#question) showError(error);
    }
    if (question !== this.#question) return;
    if (!route) scene.earlierRoute = null;
    else if (`${route.path}` !== `${scene.route?.path}`) scene.earlierRoute = scene.route;
    scene.route = route;
    if (route && this.#faceIt) this.stage.face([scene.pointOf(dst), ...scene.pointsOf(route)]);
    this.#faceIt = false;
    this.#show();
  }

  #show() {
    showRoute(this.scene);
    this.stage.redraw();
  }
}
