import { setMaxListeners } from "node:events";
import type { StopSignals } from "../../agent/service/agent.js";
import type { Log } from "../../platform/log/log.js";

/** How long the agent tries to report its interrupted builds to their controllers. */
const REPORT_SECONDS = 10;

/** Stops the agent in stages. Each SIGTERM or SIGINT starts the next stage, and so does a stage's timeout. */
export function stopSignals(stopSeconds: number, log: Log): StopSignals {
  const [stop, interrupt, giveUp] = [new AbortController(), new AbortController(), new AbortController()];
  const stages = [
    { controller: stop, seconds: stopSeconds, message: `stopping: running builds get ${stopSeconds} s to finish` },
    { controller: interrupt, seconds: REPORT_SECONDS, message: "giving the running builds back" },
    { controller: giveUp, seconds: undefined, message: "waiting no longer for controllers" },
  ];
  let timer: NodeJS.Timeout | undefined;
  const advance = (): void => {
    const stage = stages.shift();
    if (!stage) process.exit(1);
    clearTimeout(timer);
    log.info(stage.message);
    stage.controller.abort();
    if (stage.seconds !== undefined) timer = setTimeout(advance, stage.seconds * 1000).unref();
  };
  for (const name of ["SIGTERM", "SIGINT"]) process.on(name, advance);
  const signals = { stop: stop.signal, interrupt: interrupt.signal, giveUp: giveUp.signal };
  // Every running build adds listeners, so Node's warning about too many is turned off.
  setMaxListeners(0, ...Object.values(signals));
  return signals;
}
