package execution

var ParseState = parseState
