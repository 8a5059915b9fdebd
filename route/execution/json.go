package execution

import (
	"bytes"
	"encoding/hex"
	"iter"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// A jsonText is a part of a body that [encoding/json.Valid] has accepted, and begins at a token.
// Its methods only slice it. Decoding with encoding/json would allocate many times the size of
// a body of tiny items, and would match names without regard to case.
type jsonText []byte

// skipSpace also skips commas and colons, which tell nothing in valid JSON.
func skipSpace(text []byte) jsonText { return bytes.TrimLeft(text, " \t\r\n,:") }

// cutToken splits off a bracket, a string with its quotes, a number, true, false or null.
func (j jsonText) cutToken() (token, rest jsonText) {
	end := 1
	switch j[0] {
	case '{', '}', '[', ']':
	case '"':
		for ; j[end] != '"'; end++ {
			if j[end] == '\\' {
				end++
			}
		}
		end++
	default:
		for end < len(j) && strings.IndexByte(" \t\r\n,]}", j[end]) < 0 {
			end++
		}
	}
	return j[:end], skipSpace(j[end:])
}

// cutValue splits off a whole value. What it returns may end in space or a comma.
func (j jsonText) cutValue() (value, rest jsonText) {
	rest = j
	for depth := 0; ; {
		if rest.opens() {
			depth++
		} else if rest.closes() {
			depth--
		}
		if _, rest = rest.cutToken(); depth == 0 {
			return j[:len(j)-len(rest)], rest
		}
	}
}

func (j jsonText) opens() bool  { return j[0] == '{' || j[0] == '[' }
func (j jsonText) closes() bool { return j[0] == '}' || j[0] == ']' }

// absent reports whether j is null, or stands for a member that is not there.
func (j jsonText) absent() bool { return len(j) == 0 || j[0] == 'n' }

func (j jsonText) isObject() bool { return len(j) > 0 && j[0] == '{' }
func (j jsonText) isList() bool   { return len(j) > 0 && j[0] == '[' }
func (j jsonText) isString() bool { return len(j) > 0 && j[0] == '"' }

// items yields the values of a list.
func (j jsonText) items() iter.Seq[jsonText] {
	return func(yield func(jsonText) bool) {
		var item jsonText
		for _, rest := j.cutToken(); !rest.closes(); {
			if item, rest = rest.cutValue(); !yield(item) {
				return
			}
		}
	}
}

// members yields the names and values of an object, repeated ones too.
func (j jsonText) members() iter.Seq2[string, jsonText] {
	return func(yield func(string, jsonText) bool) {
		var name, value jsonText
		for _, rest := j.cutToken(); !rest.closes(); {
			name, rest = rest.cutToken()
			if value, rest = rest.cutValue(); !yield(name.unquote(), value) {
				return
			}
		}
	}
}

// unquote returns the text of a string. Half of a surrogate pair becomes [utf8.RuneError].
func (j jsonText) unquote() string {
	token, _ := j.cutToken()
	rest := token[1 : len(token)-1]
	var text strings.Builder
	text.Grow(len(rest))
	for {
		plain, escape, found := bytes.Cut(rest, []byte{'\\'})
		text.Write(plain)
		if !found {
			return text.String()
		}
		var r rune
		r, rest = cutEscape(escape)
		if utf16.IsSurrogate(r) && bytes.HasPrefix(rest, []byte{'\\'}) {
			second, after := cutEscape(rest[1:])
			if pair := utf16.DecodeRune(r, second); pair != utf8.RuneError {
				r, rest = pair, after
			}
		}
		text.WriteRune(r)
	}
}

// cutEscape reads what follows a backslash.
func cutEscape(escape []byte) (r rune, rest []byte) {
	if i := strings.IndexByte(`"\/bfnrt`, escape[0]); i >= 0 {
		return rune("\"\\/\b\f\n\r\t"[i]), escape[1:]
	}
	var unit [2]byte
	_, _ = hex.Decode(unit[:], escape[1:5]) // In valid JSON, the letter u and four digits are all that is left.
	return rune(unit[0])<<8 | rune(unit[1]), escape[5:]
}
