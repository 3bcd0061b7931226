import { randomUUID } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import { identify, liveness } from "../platform/process/identity.js";

const PREFIX = "brep.";

/** A control group that caps the memory of all the processes in it. */
interface MemoryGroup extends Disposable {
  add(pid: number): void;
  /** Whether the kernel has killed a process of the group for exceeding the limit. */
  wasExceeded(): boolean;
}

interface Hierarchy {
  readonly parent: string;
  readonly limitFile: string;
  readonly eventsFile: string;
  readonly noSwap: readonly [file: string, value: string];
}

function findHierarchy(bytes: number): Hierarchy {
  const groups = readFileSync("/proc/self/cgroup", "utf8");
  const version1 = /^\d+:memory:(.*)$/m.exec(groups)?.[1];
  if (version1 !== undefined) {
    return {
      parent: path.join("/sys/fs/cgroup/memory", version1),
      limitFile: "memory.limit_in_bytes",
      eventsFile: "memory.oom_control",
      noSwap: ["memory.memsw.limit_in_bytes", String(bytes)],
    };
  }
  // In cgroup v2, a group that has processes cannot limit its subgroups, so the new group goes beside our own.
  return {
    parent: path.join("/sys/fs/cgroup", path.dirname(/^0::(.*)$/m.exec(groups)?.[1] ?? "/")),
    limitFile: "memory.max",
    eventsFile: "memory.events",
    noSwap: ["memory.swap.max", "0"],
  };
}

function remove(group: string): void {
  try {
    rmdirSync(group);
  } catch {
    // The group still has processes. `removeAbandoned` removes it after the process that made it has ended.
  }
}

function removeAbandoned(parent: string): void {
  for (const name of readdirSync(parent)) {
    if (name.startsWith(PREFIX) && liveness(name.split(".")[1] ?? "") === "ended") remove(path.join(parent, name));
  }
}

/** Creates a control group with a memory limit. Returns `undefined` if this user may not create control groups. */
export function makeMemoryGroup(bytes: number): MemoryGroup | undefined {
  let made: string | undefined;
  try {
    const { parent, limitFile, eventsFile, noSwap } = findHierarchy(bytes);
    const group = path.join(parent, `${PREFIX}${identify(process.pid)}.${randomUUID()}`);
    const set = (file: string, value: string): void => writeFileSync(path.join(group, file), value, { flag: "r+" });
    mkdirSync(group);
    made = group;
    removeAbandoned(parent);
    set(limitFile, String(bytes));
    if (existsSync(path.join(group, noSwap[0]))) set(...noSwap);
    return {
      add: (pid) => set("cgroup.procs", String(pid)),
      wasExceeded: () => /^oom_kill [1-9]/m.test(readFileSync(path.join(group, eventsFile), "utf8")),
      [Symbol.dispose]: () => remove(group),
    };
  } catch {
    if (made) remove(made);
    return undefined;
  }
}
