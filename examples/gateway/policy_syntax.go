package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	nullTag    = "!!null"
	notTextTag = "!json" // a number or a Boolean in JSON, where a name always has quotes
)

// parseTree reads a file as JSON or as YAML.
func parseTree(f file) (node, error) {
	text, err := decodeText(f)
	if err != nil {
		return node{}, err
	}
	parse := parseYAML
	if isJSON(f.name, text) {
		parse = parseJSON
	}
	root, err := parse(f.name, text)
	return node{file: f.name, value: root}, err
}

// decodeText returns the file in UTF-8, with no byte-order mark and with "\n" line endings.
func decodeText(f file) ([]byte, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), f.data)
	if err != nil {
		return nil, errorAt(f.name, 1, "%v; save the file as UTF-8", err)
	}
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	number := 0
	for line := range bytes.Lines(text) {
		if number++; !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, errorAt(f.name, number, "the text is not UTF-8; save the file as UTF-8")
		}
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, errorAt(f.name, 1, "the file is empty")
	}
	return text, nil
}

// isJSON takes valid JSON as JSON under any name. Broken JSON is not retried as
// YAML, which would accept a missing comma or quote and give it another meaning.
func isJSON(name string, text []byte) bool {
	switch strings.ToLower(filepath.Ext(name)) {
	case ".json":
		return true
	case ".yaml", ".yml":
		return json.Valid(text)
	}
	return bytes.HasPrefix(bytes.TrimSpace(text), []byte("{"))
}

func parseJSON(name string, text []byte) (*yaml.Node, error) {
	// Only Unmarshal gives the exact place of a slip, and it bounds the depth.
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		at := max(int(syntax.Offset)-1, 0)
		cause := syntax.Error()
		if before := bytes.TrimSpace(text[:at]); bytes.HasSuffix(before, []byte(",")) && (text[at] == ']' || text[at] == '}') {
			cause = fmt.Sprintf("remove the trailing comma before %q", text[at])
			at = bytes.LastIndexByte(text[:at], ',')
		}
		return nil, errorAt(name, 1+bytes.Count(text[:at], []byte("\n")), "not JSON: %s", cause)
	}
	r := jsonReader{Decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
	r.UseNumber()
	return r.value()
}

// A jsonReader turns valid JSON into the tree that YAML has.
type jsonReader struct {
	*json.Decoder
	text   []byte
	offset int64
	line   int // at offset
}

func (r *jsonReader) value() (*yaml.Node, error) {
	token, err := r.Token()
	if err != nil {
		return nil, err
	}
	r.line += bytes.Count(r.text[r.offset:r.InputOffset()], []byte("\n"))
	r.offset = r.InputOffset()

	n := &yaml.Node{Kind: yaml.ScalarNode, Line: r.line}
	switch token := token.(type) {
	case string:
		n.Value = token
	case nil:
		n.Tag = nullTag
	case json.Delim:
		if n.Kind = yaml.SequenceNode; token == '{' {
			n.Kind = yaml.MappingNode
		}
		for r.More() {
			child, err := r.value()
			if err != nil {
				return nil, err
			}
			n.Content = append(n.Content, child)
		}
		_, err = r.Token()
	default:
		n.Tag, n.Value = notTextTag, fmt.Sprint(token)
	}
	return n, err
}

func parseYAML(name string, text []byte) (*yaml.Node, error) {
	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); err != nil {
		return nil, yamlError(name, text, err)
	}
	if err := decoder.Decode(&second); err == nil {
		return nil, errorAt(name, second.Line, "a second YAML document begins; put it in a file of its own")
	} else if !errors.Is(err, io.EOF) {
		return nil, yamlError(name, text, err)
	}
	return document.Content[0], checkYAML(name, bytes.Split(text, []byte("\n")), document.Content[0])
}

func yamlError(name string, text []byte, err error) error {
	if errors.Is(err, io.EOF) {
		return errorAt(name, 1, "the file has only comments")
	}
	fault, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return fmt.Errorf("%s: not YAML: %w", name, err)
	}
	line, cause := fault.Mark.Line, fault.Message
	if line == 0 { // A bad character has only an offset.
		line = 1 + bytes.Count(text[:min(fault.Mark.Index, len(text))], []byte("\n"))
	}
	if fault.ContextMsg != "" {
		cause += fmt.Sprintf(", %s from line %d", fault.ContextMsg, fault.ContextMark.Line)
	}
	if strings.Contains(cause, "alias") || strings.Contains(cause, "anchor") {
		cause += `; put a name that begins with "*" or "&" in quotes`
	}
	return errorAt(name, line, "not YAML: %s", cause)
}

// checkYAML refuses the forms of YAML in which a name is not what it seems.
func checkYAML(name string, lines [][]byte, n *yaml.Node) error {
	switch {
	case n.Kind == yaml.AliasNode || n.Anchor != "":
		return errorAt(name, n.Line, `a policy has no anchors or aliases; put a name that begins with "*" or "&" in quotes`)
	case n.Style&yaml.TaggedStyle != 0 || n.Tag == "!":
		return errorAt(name, n.Line, `a policy has no tags; put a name that begins with "!" in quotes`)
	case n.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0:
		return errorAt(name, n.Line, "a policy has no blocks of text; write each name as an item of a list")
	case n.Kind == yaml.ScalarNode && n.Style == 0 && strings.Contains(n.Value, " ") &&
		!bytes.Contains(lines[min(n.Line, len(lines))-1], []byte(n.Value)):
		// YAML joins an item that is indented too far to the item above.
		return errorAt(name, n.Line, "the name %.64q runs on into the next line; check the indentation and the commas", n.Value)
	}
	for _, child := range n.Content {
		if err := checkYAML(name, lines, child); err != nil {
			return err
		}
	}
	return nil
}
