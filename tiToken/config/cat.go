package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"github.com/execauth/execauth/internal/textfile"
)

// isCat reports whether a command only prints one file. Helm charts give the
// secret that way, and an image that holds just a Go program has no cat.
func isCat(words []string) bool {
	return len(words) == 2 && path.Base(words[0]) == "cat" && !strings.HasPrefix(words[1], "-")
}

// cat returns the bytes of a file as they are. Like run, it keeps the command's words out of its error.
func cat(name string) (string, error) {
	var data []byte
	info, err := os.Stat(name)
	switch {
	case err != nil:
	case !info.Mode().IsRegular(): // A pipe could keep us waiting for ever.
		err = errors.New("it is not a regular file")
	case info.Size() > maxValueSize:
		err = fmt.Errorf("it is larger than the limit of %d bytes", maxValueSize)
	default:
		data, err = textfile.Read(name, maxValueSize)
	}
	if named := new(fs.PathError); errors.As(err, &named) {
		err = named.Err
	}
	if err != nil {
		return "", fmt.Errorf("the file that cat is given cannot be read (%w); check that it is mounted, and that this user may read it", err)
	}
	return string(data), nil
}
