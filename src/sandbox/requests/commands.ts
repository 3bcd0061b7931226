/** A script that runs the first alternative whose program the root file system has. */
function firstOf(key: string, alternatives: Readonly<Record<string, string>>): string {
  const tries = Object.entries(alternatives).map(
    ([program, args]) => `if command -v ${program} >/dev/null; then exec ${program} ${args}; fi`,
  );
  const complaint = `none of ${Object.keys(alternatives).join(", ")} is installed; set commands.${key}`;
  return [...tries, `echo '${complaint}' >&2; exit 127`].join("\n");
}

/** Asking for an account that exists is no error, so that a build can be repeated. */
const unlessListed = (file: string): string =>
  `while IFS=: read -r name rest; do if [ "$name" = "$1" ]; then exit 0; fi; done <${file}`;

/** How the usual distributions carry out each request. The names are the script's arguments. */
export const DEFAULT_COMMANDS = {
  install: `export DEBIAN_FRONTEND=noninteractive\n${firstOf("install", {
    apk: 'add "$@"',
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
