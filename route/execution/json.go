package execution

import (
	"bytes"
	"encoding/hex"
	"iter"
	"slices"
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
func (j jsonText) members() iter.Seq2[jsonText, jsonText] {
	return func(yield func(name, value jsonText) bool) {
		var name, value jsonText
		for _, rest := j.cutToken(); !rest.closes(); {
			name, rest = rest.cutToken()
			if value, rest = rest.cutValue(); !yield(name, value) {
				return
			}
		}
	}
}

// size counts the members of an object.
func (j jsonText) size() (members int) {
	for range j.members() {
		members++
	}
	return members
}

// wrapped reads an object such as {"__type": "dict", "__var": {}}. It has a text under tag, a value under data,
// and no other member but those that are also named, which hold no object or list. Neither tag nor data may be repeated.
func (j jsonText) wrapped(tag, data string, also ...string) (kind string, value jsonText, ok bool) {
	if !j.isObject() {
		return "", nil, false
	}
	for name, member := range j.members() {
		switch {
		case name.is(tag) && kind == "" && member.isString() && !member.is(""):
			kind = member.unquote()
		case name.is(data) && value == nil:
			value = member
		case !name.is(also...) || member.opens():
			return "", nil, false
		}
	}
	return kind, value, kind != "" && value != nil
}

// isName reports whether j begins with the name of a member.
func (j jsonText) isName() bool {
	token, _ := j.cutToken()
	return bytes.HasPrefix(bytes.TrimLeft(j[len(token):], " \t\r\n"), []byte{':'})
}

// is reports whether a string is one of texts, which are short.
func (j jsonText) is(texts ...string) bool {
	var buffer [shortText]byte
	text, whole := j.tail(&buffer)
	return whole && slices.Contains(texts, string(text))
}

// endsIn reports whether a string ends in suffix, which is short.
func (j jsonText) endsIn(suffix string) bool {
	var buffer [shortText]byte
	text, _ := j.tail(&buffer)
	return bytes.HasSuffix(text, []byte(suffix))
}

// shortText is longer than any name that a body is searched for, and twice as long as any suffix.
const shortText = 64

// tail returns a string's text, or at least its last shortText/2 bytes. It allocates nothing,
// since a body may have millions of names. An escape that is not ASCII is not decoded.
func (j jsonText) tail(buffer *[shortText]byte) (text []byte, whole bool) {
	token, _ := j.cutToken()
	text, whole = buffer[:0], true
	for rest := []byte(token[1 : len(token)-1]); len(rest) > 0; {
		c := rune(rest[0])
		if rest = rest[1:]; c == '\\' {
			c, rest = cutEscape(rest)
		}
		if len(text) == shortText {
			text, whole = append(text[:0], text[shortText/2:]...), false
		}
		text = append(text, byte(min(c, utf8.RuneSelf))) //nolint:gosec // It is at most 128.
	}
	return text, whole
}

// text returns a string's text, or "" for null or an absent member. ok is false for any other value.
func (j jsonText) text() (text string, ok bool) {
	if j.isString() {
		return j.unquote(), true
	}
	return "", j.absent()
}

// scalar returns a string's text or a number's digits, and "" for any other token.
func (j jsonText) scalar() string {
	if token, _ := j.cutToken(); j[0] == '-' || '0' <= j[0] && j[0] <= '9' {
		return string(token)
	}
	text, _ := j.text()
	return text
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
