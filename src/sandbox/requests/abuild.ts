// Alpine's `abuild` runs its privileged steps through set-id helpers, which do not work in a sandbox. These scripts
// take the same arguments and turn them into calls of `brep-request`, so the environment's allow-lists still decide.

const START = `#!/bin/sh
set -ef
fail() { printf '%s\\n' "\${0##*/}: $*" >&2; exit 1; }
request=\${0%/*}/brep-request
`;

/** A repository that the build names is ignored, since the build could fill it with packages that root would run. */
const APK = `${START}verb= names= virtual=- simulate= output=.
while [ $# -gt 0 ]; do
  case $1 in
    -t|--virtual|-o|--output|-X|--repository|--repositories-file|--wait)
      [ $# -gt 1 ] || fail "$1 needs a value"
      case $1 in -t|--virtual) virtual=$2 ;; -o|--output) output=$2 ;; esac
      shift ;;
    --virtual=*) virtual=\${1#*=} ;;
    --output=*) output=\${1#*=} ;;
    --stdout) output= ;;
    --simulate) simulate=yes ;;
    --repository=*|--repositories-file=*|--wait=*|-q|--quiet|-v|--verbose|--no-progress|--no-interactive) ;;
    -*) fail "option $1 is not allowed in a build" ;;
    !*) ;;
    *) if [ -z "$verb" ]; then verb=$1; else names="$names $1"; fi ;;
  esac
  shift
done
case $verb in add|del|fetch) ;; *) fail "a build may only use add, del and fetch" ;; esac
if [ -z "$names" ] || [ -n "$simulate" ]; then exit 0; fi
case $verb in
  add) exec "$request" apk-add "$virtual" $names ;;
  del) exec "$request" apk-del $names ;;
esac
files=$("$request" download $names)
printf '%s\\n' "$files" | while IFS= read -r file; do
  if [ -n "$output" ]; then cat "$file" >"$output/\${file##*/}"; else cat "$file"; fi
done
`;

const ADD_USER = `${START}group=
while getopts :SDHG: option; do
  case $option in G) group=$OPTARG ;; [SDH]) ;; *) fail "usage: [-SDH] [-G GROUP] USER" ;; esac
done
shift $((OPTIND - 1))
[ $# = 1 ] || fail "usage: [-SDH] [-G GROUP] USER"
exec "$request" add-user "$1" \${group:+"$group"}
`;

const ADD_GROUP = `${START}if [ "$1" = -S ]; then shift; fi
[ $# = 1 ] || fail "usage: [-S] GROUP"
exec "$request" add-group "$1"
`;

const FETCH = `${START}directory=/var/cache/distfiles
while getopts :d: option; do
  case $option in d) directory=$OPTARG ;; *) fail "usage: [-d DIRECTORY] [NAME::]URL" ;; esac
done
shift $((OPTIND - 1))
[ $# = 1 ] || fail "usage: [-d DIRECTORY] [NAME::]URL"
case \${1%%://*} in *::*) name=\${1%%::*} url=\${1#*::} ;; *) name=\${1##*/} url=$1 ;; esac
[ -n "$name" ] || fail "$url has no file name; write NAME::$url"
if [ -e "$directory/$name" ]; then exit 0; fi
file=$("$request" fetch "$url")
cat "$file" >"$directory/$name.part$$"
mv "$directory/$name.part$$" "$directory/$name"
`;

/** The scripts, by the names of the programs that they stand in for. */
export const ABUILD_PROGRAMS = {
  "abuild-apk": APK,
  "abuild-adduser": ADD_USER,
  "abuild-addgroup": ADD_GROUP,
  "abuild-fetch": FETCH,
} as const;

/** The variables through which `abuild` and APK Foundry's scripts find those programs, if they are in `directory`. */
export function abuildVariables(directory: string): Record<string, string> {
  return {
    SUDO_APK: `${directory}/abuild-apk`,
    APK_FETCH: `${directory}/abuild-apk`,
    ADDUSER: `${directory}/abuild-adduser`,
    ADDGROUP: `${directory}/abuild-addgroup`,
    ABUILD_FETCH: `${directory}/abuild-fetch`,
  };
}
