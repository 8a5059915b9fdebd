// Package reload builds values from files, and builds them again when the files change.
package reload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// maxFileSize leaves 3 KiB for each Dag in a policy of 10,000.
	maxFileSize = 32 << 20

	pollInterval = time.Second
	maxReadings  = 3
)

// A File is a name and what was read under it.
type File struct {
	Name string
	Data []byte
}

// A Followed is a value that is built from files, and built again when they change.
// Any goroutine may call Current. Only [Follow] calls Reload.
type Followed[T any] struct {
	what  string // names the value in the log and the metrics
	list  func() ([]string, error)
	build func([]File) (*T, error)
	value atomic.Pointer[T]

	pipes          map[string][]byte // what the first load found that cannot be read a second time
	loaded, polled []fs.FileInfo     // loaded is nil after an error that may pass
}

// New builds the value for the first time.
func New[T any](what string, names []string, build func([]File) (*T, error)) (*Followed[T], error) {
	return NewListed(what, func() ([]string, error) { return names, nil }, build)
}

// NewListed is [New] for files that come and go, such as those of a folder.
func NewListed[T any](what string, list func() ([]string, error), build func([]File) (*T, error)) (*Followed[T], error) {
	f := &Followed[T]{what: what, list: list, build: build, pipes: map[string][]byte{}}
	return f, f.Reload()
}

// Current returns the last value that was built without an error.
func (f *Followed[T]) Current() *T { return f.value.Load() }

func (f *Followed[T]) String() string { return f.what }

// Reload builds the value again. After an error, the last good value stays.
func (f *Followed[T]) Reload() error {
	files, err := f.readAll()
	for tries := 1; err == nil && !slices.EqualFunc(f.stat(), f.loaded, sameVersion); tries++ {
		// Some old files beside some new ones could lack a rule that has moved from one file to another.
		if tries == maxReadings { // The files differ from f.loaded, so they are read again once they are still.
			return errors.New("the files keep changing while they are read")
		}
		files, err = f.readAll()
	}
	if mayPass(err) {
		f.loaded = nil
	}
	if err != nil {
		return err
	}
	value, err := f.build(files)
	if err != nil {
		return err
	}
	f.value.Store(value)
	return nil
}

func (f *Followed[T]) readAll() ([]File, error) {
	f.loaded = f.stat() // First, so that a write during the reading counts as a change.
	names, err := f.list()
	files := make([]File, len(names))
	for i := 0; err == nil && i < len(names); i++ {
		files[i].Name = names[i]
		files[i].Data, err = f.read(names[i])
	}
	return files, err
}

// mayPass reports whether err is the system's, such as a lack of file descriptors or of
// permission. It can end with no change to the file.
func mayPass(err error) bool {
	_, ok := errors.AsType[*fs.PathError](err)
	return ok
}

func (f *Followed[T]) read(name string) ([]byte, error) {
	if data, ok := f.pipes[name]; ok {
		return data, nil
	}
	info, err := os.Stat(name) // Open explains any error.
	isPipe := err == nil && !info.Mode().IsRegular()
	if isPipe && f.Current() != nil { // Opening it could block for good.
		return nil, fmt.Errorf("%s is not a regular file any more", name)
	}
	opened, err := os.Open(name) //nolint:gosec // The operator names it.
	if err != nil {
		return nil, err
	}
	defer opened.Close()
	data, err := io.ReadAll(io.LimitReader(opened, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s: the file is larger than %d MiB", name, maxFileSize>>20)
	}
	if isPipe {
		f.pipes[name] = data
	}
	return data, nil
}

// changed reports whether the files differ from those last loaded, and have been still
// since the previous call. Half of a YAML file may be valid, and a key may lag its certificate.
func (f *Followed[T]) changed() bool {
	before := f.polled
	f.polled = f.stat()
	return slices.EqualFunc(f.polled, before, sameVersion) && !slices.EqualFunc(f.polled, f.loaded, sameVersion)
}

// stat follows links, so it sees Kubernetes swap a mounted folder. A missing file gives nil.
func (f *Followed[T]) stat() []fs.FileInfo {
	names, err := f.list()
	if err != nil {
		return []fs.FileInfo{nil}
	}
	infos := make([]fs.FileInfo, len(names))
	for i, name := range names {
		if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() {
			infos[i] = info
		}
	}
	return infos
}

func sameVersion(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Name() == b.Name() && a.ModTime().Equal(b.ModTime()) && a.Size() == b.Size() && a.Mode() == b.Mode()
}

// A Source is a [Followed] of any type.
type Source interface {
	fmt.Stringer
	changed() bool
	Reload() error
}

// Follow reloads each source when its files change, and all of them at a hangup, until ctx ends.
// It passes each result to count. An error that may pass is tried again at each poll, and reported once.
func Follow(ctx context.Context, hangups <-chan os.Signal, sources []Source, log *slog.Logger, count func(what string, err error)) {
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	last := map[Source]error{}
	for {
		asked := false
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			asked = true
		case <-poll.C:
		}
		for _, source := range sources {
			if !asked && !source.changed() {
				continue
			}
			err := source.Reload()
			repeated := mayPass(err) && last[source] != nil && last[source].Error() == err.Error()
			if last[source] = err; repeated && !asked {
				continue
			}
			count(source.String(), err)
			if err != nil {
				log.ErrorContext(ctx, "reload failed; the last good version stays in use", "what", source.String(), "error", err)
			} else {
				log.InfoContext(ctx, "reloaded", "what", source.String())
			}
		}
	}
}
