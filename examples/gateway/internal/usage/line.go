package usage

import (
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

// These are the messages that tell something here.
const (
	recordMessage   = "dag use"           // of every line of the record
	accessMessage   = "dag access"        // of the gateway's line for a single access
	reportedMessage = "auth would_refuse" // of a Go server's, which repeats the record
	lostMessage     = "log lines lost"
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
	version                                   string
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
	case "record_version":
		return &l.version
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
		l.damaged = l.damaged || (*field != "" || !isText && field != &l.version) && field != &l.time && field != &l.level
		*field = value
	}
}

// timeLayouts are the gateway's own, and what collectors rewrite it to. Each admits a fraction of a second.
var timeLayouts = []string{time.RFC3339, "2006-01-02 15:04:05Z07:00", "2006-01-02T15:04:05Z0700", "2006-01-02 15:04:05Z0700"}

// when returns zero if the line has no time that can be read in only one way.
func (l *line) when() time.Time {
	for _, layout := range timeLayouts {
		if at, err := time.Parse(layout, l.time); err == nil {
			return at
		}
	}
	return time.Time{}
}

func isKnownMessage(msg string) bool {
	return msg == recordMessage || msg == accessMessage || msg == decisionMessage || msg == refusalMessage ||
		msg == withheldMessage || msg == reportedMessage || msg == lostMessage
}

// read finds the gateway's line in text, after any prefix that holds no quote.
func (l *line) read(text string, depth int) bool {
	for i := range len(text) {
		switch c := text[i]; {
		case c == '"':
			return false
		case c == '{':
			return l.readPlainObject(text[i:]) || gjson.Valid(text[i:]) && l.readObject(gjson.Parse(text[i:]), depth)
		case c == 't' && strings.HasPrefix(text[i:], "time="):
			return l.readText(strings.TrimSpace(text[i:]))
		}
	}
	return false
}
