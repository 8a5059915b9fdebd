package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// FileConfig says where a [File] finds its private key. Only Path is required.
type FileConfig struct {
	// Path names a regular file, or a link to one, that [ParsePEM] can read.
	Path string

	// ID and Algorithms, if set, are applied to each key that the file holds, with
	// [Key.WithID] and [Key.WithAlgorithms]. Leave ID empty if you can: Airflow
	// cannot tell two published keys with one id apart.
	ID         string
	Algorithms []string

	// KeepReplaced is how long a key stays trusted and published after it stops
	// signing. Make it the longest token lifetime plus the leeway. The default is
	// 24 hours and 10 s, which suits Airflow's defaults.
	KeepReplaced time.Duration

	// Trust is the set that verifies the tokens, if that is not the File itself.
	// A new key in the file is then published at once, but signs only when Trust
	// holds that key. Until then the former key goes on signing.
	Trust Set

	// PollInterval is the time between reads of the file. The default is 5 s.
	PollInterval time.Duration

	// Logger is told of each change of key, and of a file that cannot be used.
	// The default is slog.Default().
	Logger *slog.Logger
}

// A File is a [Local] set that follows a private key file, such as a mounted
// Kubernetes secret, whose symbolic link Kubernetes swaps. A File is safe for concurrent use.
//
// When the file holds a new key, that key is published, is trusted, and signs. The
// replaced key stays trusted for [FileConfig.KeepReplaced], so its tokens work until
// they expire. A restart or [File.DropReplaced] ends that trust early. Only the latest
// 100 replaced keys are kept.
//
// If the file is missing, broken or unfit for [FileConfig.Algorithms], the last good
// key stays in use. The fault is logged once.
//
// The file is read at each poll. A token with an unknown key id causes a further
// read, at most once a second.
type File struct {
	cfg      FileConfig
	follower follower
	state    atomic.Pointer[fileState]
	changing sync.Mutex // held to store a state
}

// NewFile reads the private key at cfg.Path, and follows the file until
// [File.Close]. It returns an error if the file holds no usable key.
func NewFile(cfg FileConfig) (*File, error) {
	if cfg.PollInterval < 0 || cfg.KeepReplaced < 0 {
		return nil, errors.New("keys: a duration in FileConfig is negative")
	}
	cfg.Algorithms = slices.Clone(cfg.Algorithms)
	cfg.KeepReplaced = cmp.Or(cfg.KeepReplaced, 24*time.Hour+10*time.Second)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default()).With("file", cfg.Path)

	f := &File{cfg: cfg}
	key, err := f.read()
	if err != nil {
		return nil, fmt.Errorf("keys: %s: %w", f, err)
	}
	f.change(func(s *fileState) { s.signing, s.loaded = key, time.Now() })
	f.follower.start(cmp.Or(cfg.PollInterval, filePollInterval), fileRetryInterval, f.load)
	return f, nil
}

// Find implements [Set]. It searches the file's key and the replaced keys that are still trusted.
func (f *File) Find(ctx context.Context, id, algorithm string) ([]*Key, error) {
	trusted := f.held()
	if found := trusted.match(id, algorithm); found != nil {
		return found, nil
	}
	if len(trusted.keys) == 0 {
		return nil, fmt.Errorf("%w: the File did not come from NewFile", ErrUnavailable)
	}
	if err := f.follower.seek(ctx, f.held, id, algorithm); err != nil {
		return nil, fmt.Errorf("%w: %s: %w", ErrUnavailable, f, err)
	}
	return f.held().find(id, algorithm)
}

// SigningKey returns the key that signs new tokens.
func (f *File) SigningKey() *Key { return f.current().signing }

// DropReplaced reads the file, and then stops trusting and publishing every replaced
// key. Call it after you have replaced a key that has leaked. Tokens of the replaced
// keys are refused from then on, unless [FileConfig.Trust] still holds those keys.
//
// An error means that the leaked key may still sign: the file is broken, Trust does
// not hold the new key yet, no key has been replaced, or the File is closed. Mend
// the cause, and call DropReplaced again.
func (f *File) DropReplaced() error {
	if f.SigningKey() == nil {
		return errors.New("keys: the File did not come from NewFile")
	}
	open := f.follower.loadNow()
	var err error
	f.change(func(s *fileState) {
		switch {
		case !open:
			err = errors.New("it is no longer followed")
		case s.failure != nil:
			err = s.failure
		case len(s.replaced) == 0:
			err = errors.New("there is no replaced key to drop")
		}
		if s.replaced = nil; err != nil {
			err = fmt.Errorf("keys: %s: %w; the %s still signs", f, err, s.signing)
		}
	})
	return err
}

// Health returns an error if the key that signs is not the key in the file:
// the file is missing or broken, or [FileConfig.Trust] does not hold its key yet.
// The File still signs and verifies meanwhile.
func (f *File) Health() error {
	if s := f.current(); s.failure != nil {
		return fmt.Errorf("%s: %w; the %s still signs", f, s.failure, s.signing)
	}
	return nil
}

// LoadedAt returns when the file was last read and held a usable key.
func (f *File) LoadedAt() time.Time { return f.current().loaded }

// Close stops following the file, and waits for a read under way to end.
// The keys that are trusted at that moment stay trusted.
func (f *File) Close() { f.follower.close() }

// String names the file.
func (f *File) String() string { return "key file " + f.cfg.Path }

func (f *File) held() *index { return &f.current().trusted }

func (f *File) current() *fileState {
	if f != nil {
		if s := f.state.Load(); s != nil {
			return s
		}
	}
	return new(fileState)
}
