/** Returns a script that runs the first of these programs that is installed, with the arguments given for it. */
function firstOf(key: string, alternatives: Readonly<Record<string, string>>): string {
  const tries = Object.entries(alternatives).map(
    ([program, args]) => `if command -v ${program} >/dev/null; then exec ${program} ${args}; fi`,
  );
  const complaint = `none of ${Object.keys(alternatives).join(", ")} is installed; set commands.${key}`;
  return [...tries, `echo '${complaint}' >&2; exit 127`].join("\n");
}

/**
 * Returns a script line that exits with success if the account is already in `file`, so that builds can be repeated.
 */
const unlessListed = (file: string): string =>
  `while IFS=: read -r name rest; do if [ "$name" = "$1" ]; then exit 0; fi; done <${file}`;

/**
 * The script for each privileged request on common distributions. Its arguments are the package, user or group names.
 */
export const DEFAULT_COMMANDS = {
  install: `export DEBIAN_FRONTEND=noninteractive\n${firstOf("install", {
    apk: `add \${BREP_VIRTUAL:+--virtual "$BREP_VIRTUAL"} "$@"`,
    "apt-get": 'install -y --no-install-recommends --no-remove "$@"',
    dnf: 'install -y "$@"',
    zypper: '--non-interactive install "$@"',
    pacman: '-S --noconfirm --needed "$@"',
  })}`,
  download: firstOf("download", { apk: 'fetch "$@"', "apt-get": 'download "$@"', dnf: 'download "$@"' }),
  user: `${unlessListed("/etc/passwd")}\n${firstOf("user", {
    useradd: `-r \${2:+-g "$2"} "$1"`,
    adduser: `-S -D -H \${2:+-G "$2"} "$1"`,
  })}`,
  group: `${unlessListed("/etc/group")}\n${firstOf("group", { groupadd: '-r "$1"', addgroup: '-S "$1"' })}`,
} as const;

/** Removes virtual packages with what only they needed. Other package managers have none, so nothing is removed. */
export const REMOVE_VIRTUAL = 'if command -v apk >/dev/null; then exec apk del "$@"; fi';
