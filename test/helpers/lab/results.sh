# report NAME VALUE...: puts a value among the test's results.
report() {
  _name=$1
  shift
  printf '@@%s=%s@@\n' "$_name" "$(printf %s "$*" | tr '\n' ' ')"
}

# check NAME COMMAND...: reports "ok", or "failed" with the status and the end of the output.
check() {
  _name=$1
  shift
  if _output=$("$@" 2>&1); then
    report "$_name" ok
  else
    report "$_name" "failed ($?): $(printf %s "$_output" | tail -n 10)"
  fi
}
