// What the user's clicks and forms do.

import { listen } from "./gestures.js";
import { byId, showError, showHint, showTip } from "./panel.js";
import { hopsOf, pickEnd, pickTarget } from "./picking.js";
import { Probe } from "./probe.js";
import { calm } from "./stage.js";

const REPEAT_MS = 1000;
const SETTLE_MS = 150; // one fault is several entries of the log
const FAULT_WORDS = { dead: "dead", frozen: "frozen", lost: "on a lost host" };

export class Controls {
  #orders = 0;
  #settling = 0;
  #ended = false;

  constructor(connection, stage) {
    Object.assign(this, { connection, stage, scene: stage.scene });
    this.probe = new Probe(connection, stage);
    listen(stage, { onClick: (at) => this.#click(at), onHover: (at) => this.#hover(at) });
    stage.onSparse = () => this.#hint();
    this.#wireView();
    this.#wirePacket();
    byId("sabotage").onclick = () => {
      const hops = hopsOf(this.scene.route.path);
      this.#order("cut", { link: hops[hops.length >> 1] });
    };
    byId("repair").onclick = () => this.#order("repair");
    byId("controls").disabled = false;
    this.#hint();
  }

  /** Whoever caused it. While an order of ours is under way, its end will send the packet. */
  damageChanged() {
    clearTimeout(this.#settling);
    this.#settling = setTimeout(() => this.#orders || this.probe.send(), SETTLE_MS);
  }

  end() {
    this.#ended = true;
    byId("repeat").checked = false;
    clearTimeout(this.#settling);
    this.#hover(null);
  }

  get #breaking() {
    return byId("tool-break").checked;
  }

  #wireView() {
    const { stage, scene } = this;
    const project = () => stage.look({ flat: byId("view-flat").checked, zoom: 1 });
    byId("views").onchange = project;
    byId("tools").onchange = () => this.#hint();
    byId("zoom-in").onclick = () => stage.zoomBy(1.4);
    byId("zoom-out").onclick = () => stage.zoomBy(1 / 1.4);
    byId("show-packets").checked = !calm.matches;
    for (const layer of Object.keys(scene.shown)) {
      const box = byId(`show-${layer}`);
      box.onchange = () => {
        scene.shown[layer] = box.checked;
        stage.redraw();
      };
      box.onchange();
    }
    project();
  }

  #wirePacket() {
    const choose = (...ends) => {
      this.probe.choose(...ends);
      this.#hint();
    };
    // Two places may share a name, so an end that was clicked is not looked up again.
    const find = async (name, end) =>
      end && this.scene.nameOf(end) === name
        ? end
        : this.scene.adopt(await this.connection.order("find", { name }));
    const sendTyped = (from, to) =>
      Promise.all([find(from, this.scene.src), find(to, this.scene.dst)]).then(
        (ends) => choose(...ends, true),
        showError,
      );
    byId("packet").onsubmit = (event) => {
      event.preventDefault();
      sendTyped(byId("src").value, byId("dst").value);
    };
    byId("example").onclick = () => sendTyped("Paris", "Tokyo");
    byId("policy").onchange = () => this.probe.send();
    byId("clear").onclick = () => choose(null, null);
    this.stage.element.addEventListener("keydown", ({ key }) => {
      if (key === "Escape") choose(null, null);
    });
    setInterval(() => byId("repeat").checked && !this.probe.busy && this.probe.send(), REPEAT_MS);
  }

  #hint() {
    const { src, dst } = this.scene;
    const zoom = this.stage.sparse ? "" : " Zoom in to see the links.";
    let hint = "Click two cities or satellites to send a packet.";
    if (this.#breaking) hint = "Click a link to cut or mend it, a satellite to kill or revive it.";
    else if (src && !dst) hint = `From ${this.scene.nameOf(src)}: now click where it should go.`;
    showHint(this.#ended ? "" : hint + zoom);
  }

  #pick(at) {
    if (!at || this.#ended) return null;
    return (this.#breaking ? pickTarget : pickEnd)(this.stage, ...at);
  }

  /** The order that a click on this would give. */
  #orderFor({ sat, link }) {
    if (link) return this.scene.linkFault(link)?.cut ? "mend" : "cut";
    return this.scene.satFaults.has(sat) ? "revive" : "kill";
  }

  #describe(target) {
    const { shell, satFaults } = this.scene;
    if ("place" in target) return this.scene.nameOf(target);
    const fault = FAULT_WORDS[satFaults.get(target.sat)];
    const what = target.link
      ? `Link ${target.link.map((sat) => shell.name(sat)).join(" – ")}`
      : `Satellite ${shell.name(target.sat)}${fault ? `, ${fault}` : ""}`;
    return this.#breaking ? `${what} · click to ${this.#orderFor(target)}` : what;
  }

  #hover(at) {
    const target = (this.scene.hover = this.#pick(at));
    this.stage.element.classList.toggle("aiming", target !== null);
    showTip(target && this.#describe(target), at ?? undefined);
    this.stage.redraw("top");
  }

  #click(at) {
    const target = this.#pick(at);
    if (!target) return;
    const { src, dst } = this.scene;
    if (this.#breaking) this.#order(this.#orderFor(target), target);
    else if (src && !dst) this.probe.choose(src, target);
    else this.probe.choose(target, null);
    this.#hover(null);
    this.#hint();
  }

  async #order(type, fields) {
    this.#orders++;
    showError(null);
    await this.connection.order(type, fields).catch(showError);
    this.#orders--;
    if (!this.#ended) this.probe.send();
  }
}
