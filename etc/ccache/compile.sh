#!/bin/sh
# ccache runs the compiler through this script. It would reorder the options, which shows in debugging information, so
# this runs the command that the build gave. stand-in.sh has put that in brep_word_1 and so on.
set -- "$1"
while [ $# -le "$brep_words" ]; do
  eval "set -- \"\$@\" \"\$brep_word_$#\""
done
exec "$@"
