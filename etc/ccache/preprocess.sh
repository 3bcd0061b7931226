#!/bin/sh
# ccache runs the preprocessor through this script, and looks a compilation up by the output, which it never compiles.
# That output lacks comments, spacing and macros, on which warnings and debugging information depend. So ccache is given
# checksums instead: of the output, and of every file that was read. If this fails, it compiles and keeps nothing.

output= previous= words= records_options=false
for word; do
  if [ "$previous" = -o ]; then output=$word; else words="$words $word"; fi
  case $word in -g*3 | -fdebug-macro | -[fg]record-*) records_options=true ;; esac
  previous=$word
done

# Some versions of ccache name a file for the output, and others read it from this script.
text=${output:-$CCACHE_TEMPDIR/preprocessed-$$}
if [ -n "$output" ]; then
  "$@" || exit
else
  trap 'rm -f "$text"' EXIT
  "$@" >"$text" || exit
fi
export LC_ALL=C

# The assembler can read files too.
if grep -aEq '\.(incbin|include[[:space:]]*(\\t)?\\?")' "$text"; then exit 1; fi

files=$(grep -a '^# [0-9]* "' "$text" | cut -d '"' -f 2 | sort -u)
# A name with escapes would not be found.
case $files in *\\*) exit 1 ;; esac
set -f --
IFS='
'
for file in $files; do
  if [ -f "$file" ]; then set -- "$@" "$file"; fi
done
checksums=$(sha256sum <"$text" && cksum -- "$@" </dev/null) || exit

$records_options || words=
if [ -n "$output" ]; then exec >"$output"; fi
printf '%s\n' "$checksums" "$words"
