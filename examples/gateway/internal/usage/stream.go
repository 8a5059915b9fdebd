package usage

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/tidwall/gjson"
	"golang.org/x/text/encoding/unicode"
)

const (
	maxLineSize = 256 << 10 // The gateway's longest line is less than half of this.
	maxNesting  = 5         // of compression in compression, and of JSON in JSON

	// runtimePieceSize is where Docker splits a long line.
	runtimePieceSize = 16 << 10
)

// unsupported names what a file may be in place of text or gzip.
var unsupported = []struct {
	offset      int
	magic, name string
}{
	{0, "\x28\xb5\x2f\xfd", "compressed with zstd"}, {0, "\xfd7zXZ\x00", "compressed with xz"}, {0, "\x04\x22\x4d\x18", "compressed with lz4"},
	{4, "1AY&SY", "compressed with bzip2"}, {0, "PK\x03\x04", "a zip archive"}, {257, "ustar\x00", "a tar archive"}, {257, "ustar  \x00", "a tar archive"},
	{0, "LPKSHHRH", "a binary journal, which journalctl --file prints"},
}

var jsonArray = regexp.MustCompile(`^\x{feff}?\s*\[\s*[{"]`)

// A stream splits one file into the lines that a program wrote.
type stream struct {
	// visit gets each line. whole is false for a line that is too long, or that lacks its end.
	visit func(text string, whole bool) error

	number int    // of the line that is being visited
	pieces []byte // of a line that a container runtime has split
}

func (s *stream) readFile(name string) (err error) {
	file := os.Stdin
	if name != "-" {
		if file, err = os.Open(name); err != nil { //nolint:gosec // The operator names it.
			return errors.Unwrap(err) // The caller adds the name.
		}
		defer file.Close()
	}
	if err := s.read(file, 0); err != nil || len(s.pieces) == 0 {
		return err
	}
	return s.visit("", false)
}

// read looks for gzip at the start of every line, since "cat gateway.log*" mixes it with text.
func (s *stream) read(source io.Reader, depth int) error {
	in := bufio.NewReaderSize(source, maxLineSize)
	if mark, _ := in.Peek(2); string(mark) == "\xff\xfe" || string(mark) == "\xfe\xff" { // as PowerShell saves a command's output
		in = bufio.NewReaderSize(unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder().Reader(in), maxLineSize)
	}
	for {
		var err error
		if magic, _ := in.Peek(2); string(magic) == "\x1f\x8b" && depth < maxNesting {
			err = s.readGzip(in, depth)
		} else {
			err = s.readLine(in)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (s *stream) readGzip(in *bufio.Reader, depth int) error {
	member, err := gzip.NewReader(in)
	if err == nil {
		member.Multistream(false) // Text may follow.
		err = s.read(member, depth+1)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the gzip data is cut short after line %d", s.number)
	}
	return err
}

func (s *stream) readLine(in *bufio.Reader) error {
	head, _ := in.Peek(512)
	for _, format := range unsupported {
		if len(head) > format.offset && head[format.offset] == format.magic[0] && bytes.HasPrefix(head[format.offset:], []byte(format.magic)) {
			return fmt.Errorf("line %d is not text: it is %s; unpack it first, since only gzip is read", s.number+1, format.name)
		}
	}

	if s.number == 0 && jsonArray.Match(head) {
		return errors.New("the file is one JSON array, and a log has one entry on each line; convert it, as with jq -c '.[]'")
	}

	raw, err := in.ReadSlice('\n')
	whole := true
	for errors.Is(err, bufio.ErrBufferFull) {
		raw, whole = nil, false
		_, err = in.ReadSlice('\n')
	}
	if err != nil && !errors.Is(err, io.EOF) || whole && len(raw) == 0 {
		return err
	}
	s.number++
	if text, ended := s.join(string(raw)); ended {
		return s.visit(text, whole && len(text) <= maxLineSize)
	}
	return nil
}

// join puts together the pieces of a long line.
func (s *stream) join(text string) (joined string, ended bool) {
	if len(s.pieces) == 0 && len(text) < runtimePieceSize && !isCRI(text) {
		return text, true
	}
	piece, ended := pieceOf(text)
	if len(s.pieces) == 0 && ended {
		return text, true
	}
	if len(s.pieces) <= maxLineSize {
		s.pieces = append(s.pieces, piece...)
	}
	if ended {
		joined, s.pieces = string(s.pieces), s.pieces[:0]
	}
	return joined, ended
}

// isCRI recognises "TIME STREAM TAG TEXT", which is how a Kubernetes node stores a line.
func isCRI(text string) bool {
	if text == "" || text[0] < '0' || text[0] > '9' {
		return false
	}
	_, rest, _ := strings.Cut(text, " ")
	return len(rest) >= len("stderr P ") && (rest[:7] == "stderr " || rest[:7] == "stdout ") && (rest[7:9] == "P " || rest[7:9] == "F ")
}

// pieceOf returns the program's own text in a line of CRI or of Docker's json-file, and whether it ends a line.
func pieceOf(text string) (piece string, ended bool) {
	if isCRI(text) {
		parts := strings.SplitN(strings.TrimRight(text, "\r\n"), " ", 4)
		return parts[3], parts[2] == "F"
	}
	if !strings.HasPrefix(text, `{"log":`) {
		return text, true
	}
	piece = gjson.Get(text, "log").Str
	// Collectors drop the newline from whole lines, so the size must tell. A character that was cut in two adds a few bytes.
	return piece, strings.HasSuffix(piece, "\n") || len(piece) < runtimePieceSize || len(piece) > runtimePieceSize+12
}
