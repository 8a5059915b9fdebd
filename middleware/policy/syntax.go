package policy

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

	"github.com/execauth/execauth/internal/textfile"
)

const (
	nullTag      = "!!null"
	notTextTag   = "!json" // a number or a Boolean in JSON, where a name always has quotes
	noBreakSpace = "\u00a0"
)

func decodeText(data []byte) ([]byte, error) {
	if bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		return nil, errors.New("the file is compressed with gzip; unpack it first")
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, slipAt(1, "%v", err)
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, slipAt(i+1, "the text is not UTF-8; save the file as UTF-8")
		}
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, slipAt(1, "the file is empty")
	}
	return text, nil
}

// explain returns a likelier cause than err if text shows one, such as what copying from a page leaves.
func explain(err error, text []byte, isJSON bool) error {
	fault := &slip{}
	errors.As(err, &fault)
	for i, line := range strings.Split(string(text), "\n") {
		content := strings.TrimLeft(line, " \t"+noBreakSpace)
		switch indent := line[:len(line)-len(content)]; {
		case strings.HasPrefix(content, "```"):
			return slipAt(i+1, "the line is a Markdown fence; remove it")
		case strings.Contains(indent, noBreakSpace):
			return slipAt(i+1, "the line is indented with a no-break space; use ordinary spaces")
		case strings.Contains(content, ":"+noBreakSpace) || strings.HasPrefix(content, "-"+noBreakSpace):
			return slipAt(i+1, "the line has a no-break space where an ordinary space belongs")
		case strings.Contains(indent, "\t") && !isJSON && i+1 == fault.line:
			return slipAt(i+1, "the line is indented with a tab, which YAML forbids; use spaces")
		}
	}
	return err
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

// parseJSON returns the tree that YAML has. The YAML library cannot read all of JSON.
func parseJSON(text []byte) (*yaml.Node, error) {
	// Only Unmarshal gives the exact place of a slip, and it bounds the depth.
	var syntax *json.SyntaxError
	if errors.As(json.Unmarshal(text, new(json.RawMessage)), &syntax) {
		at := max(int(syntax.Offset)-1, 0)
		cause := syntax.Error()
		if before := bytes.TrimSpace(text[:at]); bytes.HasSuffix(before, []byte(",")) && (text[at] == ']' || text[at] == '}') {
			cause = fmt.Sprintf("remove the trailing comma before %q", text[at])
			at = bytes.LastIndexByte(text[:at], ',')
		}
		return nil, slipAt(lineAt(text, at), "not JSON: %s", cause)
	}
	r := jsonReader{Decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
	r.UseNumber()
	return r.value()
}

func lineAt(text []byte, offset int) int {
	return 1 + bytes.Count(text[:min(offset, len(text))], []byte("\n"))
}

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

	n := &yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Line: r.line}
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

// parseYAML returns the one document that has content. Tools that join files leave empty ones, as with a final "---".
func parseYAML(text []byte) (tree *yaml.Node, err error) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && tree != nil:
			return tree, nil
		case err != nil:
			return nil, yamlSlip(text, err)
		case document.Content[0].Tag == nullTag && document.Content[0].Value == "":
		case tree != nil:
			return nil, slipAt(document.Line, "a second YAML document begins; put it in a file of its own")
		default:
			tree = document.Content[0]
		}
	}
}

func yamlSlip(text []byte, err error) error {
	if errors.Is(err, io.EOF) {
		return slipAt(1, `the file has only comments; to deny nothing, write {"deny": {}}`)
	}
	var fault *yaml.LoadError
	if !errors.As(err, &fault) {
		return fmt.Errorf("not YAML: %w", err)
	}
	line, cause := fault.Mark.Line, fault.Message
	if line == 0 { // A bad character has only an offset.
		line = lineAt(text, fault.Mark.Index)
	}
	if fault.ContextMsg != "" {
		cause += fmt.Sprintf(", %s from line %d", fault.ContextMsg, fault.ContextMark.Line)
	}
	if strings.Contains(cause, "alias") || strings.Contains(cause, "anchor") {
		cause += `; put a name that begins with "*" or "&" in quotes`
	}
	return slipAt(line, "not YAML: %s", cause)
}
