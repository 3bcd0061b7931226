#!/bin/sh
# ccache runs the preprocessor through this script, and looks a compilation up by the output, which it never compiles.
# That output lacks comments, spacing and macros, on which warnings and debugging information depend. So this adds the
# checksum of every file that was read. If it fails, ccache runs the compiler and keeps nothing.

output= previous= words= is_piped=false records_options=false
for word; do
  if [ "$previous" = -o ]; then output=$word; else words="$words $word"; fi
  case $word in -g*3 | -fdebug-macro | -[fg]record-*) records_options=true ;; esac
  previous=$word
done

# Some versions of ccache name a file for the output, and others read it from this script.
if [ -n "$output" ]; then
  "$@" || exit
else
  is_piped=true output=$CCACHE_TEMPDIR/preprocessed-$$
  trap 'rm -f "$output"' EXIT
  "$@" >"$output" || exit
fi
export LC_ALL=C

# The assembler can read files too.
if grep -aEq '\.(incbin|include[[:space:]]*(\\t)?\\?")' "$output"; then exit 1; fi

files=$(grep -a '^# [0-9]* "' "$output" | sed 's/^[^"]*"//; s/"[^"]*$//' | sort -u)
# A name with escapes would not be found.
case $files in *\\*) exit 1 ;; esac
set -f --
IFS='
'
for file in $files; do
  if [ -f "$file" ]; then set -- "$@" "$file"; fi
done
cksum -- "$@" </dev/null >>"$output" || exit
if $records_options; then printf '%s\n' "$words" >>"$output" || exit; fi
if $is_piped; then cat "$output"; fi
