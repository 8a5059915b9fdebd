package usage

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

// These are the gateway's other messages that tell something here.
const (
	decisionMessage = "auth decision"
	refusalMessage  = "auth refused"
	withheldMessage = "log lines withheld"
	startMessage    = "starting"
)

// A line is the fields of one line of the gateway's log. Its strings share memory with the whole text.
//
// No text that a task chose is ever read as a line. The gateway escapes the quotes in such text, and
// no line can be written without quotes. Escapes are undone only for [payloadNames], which the gateway
// never gives a task's text.
type line struct {
	time, level, msg                          string
	outcome, reason, cause                    string
	dag, bundle, grant, resource, uri         string
	route, subject, bare, callback, beforeRun string
	inText, damaged                           bool
}

// payloadNames are the members in which collectors keep a line as a string.
var payloadNames = []string{
	"log", "message", "MESSAGE", "Message", "@message", "short_message", "msg", "_msg", "_raw", "textPayload",
	"body", "Body", "stringValue", "line", "text", "content", "event", "original", "data", "payload", "record",
}

func (l *line) field(name string) *string {
	switch name {
	case "time":
		return &l.time
	case "level":
		return &l.level
	case "msg":
		return &l.msg
	case "outcome":
		return &l.outcome
	case "reason":
		return &l.reason
	case "error":
		return &l.cause
	case "dag":
		return &l.dag
	case "bundle":
		return &l.bundle
	case "grant":
		return &l.grant
	case "resource":
		return &l.resource
	case "uri":
		return &l.uri
	case "route":
		return &l.route
	case "subject":
		return &l.subject
	case "bare":
		return &l.bare
	case "callback":
		return &l.callback
	case "before_run":
		return &l.beforeRun
	}
	return nil
}

// set takes a second value for a field as damage. A collector may add a time and a level of its own, though.
func (l *line) set(name, value string, isText bool) {
	if field := l.field(name); field != nil {
		l.damaged = l.damaged || (*field != "" || !isText) && field != &l.time && field != &l.level
		*field = value
	}
}

func isKnownMessage(msg string) bool {
	return msg == recordMessage || msg == AccessMessage || msg == decisionMessage || msg == refusalMessage || msg == withheldMessage
}

// read finds the gateway's line in text, after any prefix that holds no quote.
func (l *line) read(text string, depth int) bool {
	for i := range len(text) {
		switch c := text[i]; {
		case c == '"':
			return false
		case c == '{':
			return gjson.Valid(text[i:]) && l.readObject(gjson.Parse(text[i:]), depth)
		case c == 't' && strings.HasPrefix(text[i:], "time="):
			return l.readText(strings.TrimSpace(text[i:]))
		}
	}
	return false
}

// readText reads what slog.TextHandler writes.
func (l *line) readText(text string) bool {
	*l = line{inText: true}
	for text != "" {
		name, rest, found := strings.Cut(text, "=")
		var value string
		if strings.HasPrefix(rest, `"`) {
			quoted, err := strconv.QuotedPrefix(rest)
			if rest = rest[len(quoted):]; err != nil || rest != "" && rest[0] != ' ' {
				return false
			}
			value, _ = strconv.Unquote(quoted) // QuotedPrefix has checked it.
		} else if value, rest, _ = strings.Cut(rest, " "); !isBareWord(value) {
			return false
		}
		if !found || !isBareWord(name) {
			return false
		}
		l.set(name, value, true)
		text = strings.TrimLeft(rest, " ")
	}
	return l.msg != ""
}

func isBareWord(word string) bool {
	for i := range len(word) {
		if c := word[i]; c <= ' ' || c == '"' || c == '=' {
			return false
		}
	}
	return true
}

// readObject reads what slog.JSONHandler writes, or a collector's object that holds a line.
func (l *line) readObject(object gjson.Result, depth int) bool {
	*l = line{}
	var payloads []gjson.Result
	var stamp string
	object.ForEach(func(key, value gjson.Result) bool {
		switch name := key.Str; {
		case name == "msg" && isKnownMessage(value.Str), name == "message" && l.msg == "" && isKnownMessage(value.Str): // Some collectors rename it.
			l.set("msg", value.Str, true)
		case name == "timestamp", name == "@timestamp":
			stamp = value.Str
		case name != "msg" && l.field(name) != nil:
			l.set(name, value.String(), value.Type == gjson.String || value.IsBool())
		case value.IsObject(), slices.Contains(payloadNames, name):
			payloads = append(payloads, value)
			l.set(name, value.Str, true)
		}
		return true
	})
	l.time = cmp.Or(l.time, stamp)
	if isKnownMessage(l.msg) {
		return true
	}

	outer := *l
	for _, payload := range payloads {
		if depth < maxNesting && l.readPayload(payload, depth+1) {
			l.time = cmp.Or(l.time, outer.time)
			return true
		}
	}
	*l = outer
	return l.msg != ""
}

func (l *line) readPayload(payload gjson.Result, depth int) bool {
	switch {
	case payload.IsObject():
		return l.readObject(payload, depth)
	case payload.IsArray(): // journalctl -o json prints the bytes of a line that has an unusual character.
		var text []byte
		for _, b := range payload.Array() {
			text = append(text, byte(b.Uint())) //nolint:gosec // Any other array makes no line.
		}
		return l.read(string(text), depth)
	}
	return l.read(payload.Str, depth)
}
