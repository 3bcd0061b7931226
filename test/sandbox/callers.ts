import fs from "node:fs";
import { execa } from "execa";
import { onTestFinished } from "vitest";
import { MAIN, PROJECT } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";

const ORDINARY = 65534;
const IS_ROOT = process.getuid() === 0;

/** The kinds of user that the tests run `brep` as. Only root can act as all of them. */
export const CALLERS = IS_ROOT
  ? [
      { caller: "root", hasManyIds: true },
      { caller: "an ordinary user", uid: ORDINARY, hasManyIds: true },
      { caller: "a user without subordinate ids", uid: ORDINARY, hasManyIds: false },
    ]
  : [{ caller: "this user" }];

// In a mount namespace of its own, so that the machine's files stay as they are. The checkout and Node are mounted
// in the open, because root may keep them where no one else can look.
const STEP_DOWN = `
  open=$1 project=$2 node=$3; shift 3
  mount --bind "$project" "$open/project"; mount --bind "$node" "$open/node"
  mount --bind "$open/ids" /etc/subuid; mount --bind "$open/ids" /etc/subgid
  exec setpriv --reuid=${ORDINARY} --regid=${ORDINARY} --clear-groups "$open/node" "$open/project/dist/cli/main.js" "$@"`;

function commandOf({ uid, hasManyIds }) {
  if (!uid) return [process.execPath, MAIN];
  const open = scratchDirectory({ ids: hasManyIds ? `${uid}:3000000:65536\n` : "", node: "", "project/empty": "" });
  fs.chmodSync(open, 0o755);
  return ["unshare", "--mount", "sh", "-ec", STEP_DOWN, "sh", open, PROJECT, process.execPath];
}

/** A private home directory with `files`, and ways to run `brep` there as `caller`. */
export function as(caller, context, files = {}) {
  needs(context, "bwrap", ...(caller.uid ? ["newuidmap"] : []));
  const home = scratchDirectory(files);
  const [program, ...prefix] = commandOf(caller);
  const own = () => {
    if (!caller.uid) return;
    for (const name of ["", ...Object.keys(files)]) {
      for (let file = `${home}/${name}`; file.length >= home.length; file = file.replace(/\/[^/]*$/, "")) {
        fs.lchownSync(file, caller.uid, caller.uid);
      }
    }
  };
  own();
  const brep = (args, options = {}) => {
    const env = { HOME: home, XDG_STATE_HOME: `${home}/state`, STATE_DIRECTORY: undefined, ...options.env };
    const child = execa(program, [...prefix, ...args], {
      cwd: home,
      reject: false,
      stdin: options.input ? "pipe" : "ignore",
      ...options,
      env,
    });
    onTestFinished(async () => {
      child.kill();
      await child;
    });
    return child;
  };
  const sandbox = (flags, script, options = {}) => brep(["sandbox", ...flags, "--", "sh", "-c", script], options);
  return { home, brep, sandbox };
}

/** The processes of this machine that have `marker` on their command line. */
export function processesWith(marker) {
  return fs.readdirSync("/proc").filter((pid) => {
    try {
      return fs.readFileSync(`/proc/${pid}/cmdline`, "latin1").includes(marker);
    } catch {
      return false;
    }
  });
}

/** Returns a unique argument for `sleep`, by which a test can find its process. */
export const uniqueSleep = () => `600.${process.pid}${Math.floor(Math.random() * 1e6)}`;
