package usage

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

// readText reads what slog.TextHandler writes.
func (l *line) readText(text string) bool {
	*l = line{inText: true}
	for text != "" {
		name, rest := cutWord(text)
		if !strings.HasPrefix(rest, "=") {
			return false
		}
		value, rest := cutWord(rest[1:])
		if value == "" && strings.HasPrefix(rest, `"`) {
			value, rest = cutQuoted(rest)
		}
		if text = strings.TrimPrefix(rest, " "); rest != "" && rest[0] != ' ' {
			return false
		}
		l.set(name, value, true)
	}
	return l.msg != ""
}

// cutWord cuts text at the first character that slog would have quoted.
func cutWord(text string) (word, rest string) {
	for i := range len(text) {
		if c := text[i]; c <= '"' && c != '!' || c == '=' {
			return text[:i], text[i:]
		}
	}
	return text, ""
}

// cutQuoted cuts a Go string from the start of text. If there is none, rest is text.
func cutQuoted(text string) (value, rest string) {
	if value, rest = cutAtQuote(text[1:]); value != "" && strings.IndexByte(value, '\\') < 0 {
		return value, rest
	}
	quoted, _ := strconv.QuotedPrefix(text)
	value, _ = strconv.Unquote(quoted)
	return value, text[len(quoted):]
}

// readPlainObject reads the usual line of slog.JSONHandler, which has no escape, no nesting and
// no space between members. It is there for speed: [line.readObject] would give the same fields.
func (l *line) readPlainObject(text string) bool {
	*l = line{}
	if strings.IndexByte(text, '\\') >= 0 {
		return false
	}
	for opening := byte('{'); len(text) > 1 && text[0] == opening && text[1] == '"'; opening = ',' {
		name, rest := cutAtQuote(text[2:])
		if len(rest) < 2 || rest[0] != ':' {
			return false
		}
		if rest[1] == '"' {
			var value string
			value, text = cutAtQuote(rest[2:])
			l.set(name, value, true)
		} else if text = strings.TrimLeft(rest[1:], "0123456789"); len(text) == len(rest)-1 {
			return false
		} else {
			l.set(name, rest[1:len(rest)-len(text)], false)
		}
	}
	return strings.TrimSpace(text) == "}" && l.time != "" && isKnownMessage(l.msg)
}

func cutAtQuote(text string) (before, after string) {
	if i := strings.IndexByte(text, '"'); i >= 0 { //nolint:modernize // strings.Cut is slower, and this runs twice for each field.
		return text[:i], text[i+1:]
	}
	return "", ""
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
