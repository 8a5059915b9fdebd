package keys

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/execauth/execauth/internal/textfile"
)

// maxReplacedKeys keeps a published JWKS small if the file changes very often.
const maxReplacedKeys = 100

// A fileState is what a File knows after a read. It is immutable.
type fileState struct {
	signing  *Key
	waiting  *Key          // in the file, and not yet in FileConfig.Trust
	replaced []replacedKey // latest first
	trusted  index         // all of the above
	loaded   time.Time
	failure  error // why signing is not the key in the file
}

type replacedKey struct {
	key   *Key
	until time.Time
}

// change lets edit alter a copy of the current state, and stores the copy.
func (f *File) change(edit func(*fileState)) {
	f.changing.Lock()
	defer f.changing.Unlock()
	s := *f.current()
	s.replaced = slices.Clone(s.replaced)
	edit(&s)

	s.replaced = slices.DeleteFunc(s.replaced, func(r replacedKey) bool { return r.key == s.signing || time.Now().After(r.until) })
	s.replaced = s.replaced[:min(len(s.replaced), maxReplacedKeys)]
	all := []*Key{s.signing}
	for _, r := range s.replaced {
		all = append(all, r.key)
	}
	if s.waiting != nil && !slices.Contains(all, s.waiting) {
		all = append(all, s.waiting)
	}
	s.trusted = newIndex(all)
	f.state.Store(&s)
}

// load reads the file, and reports whether its key is the one that signs.
func (f *File) load(life context.Context) bool {
	old := f.current()
	key, err := f.read()
	if err == nil {
		err = f.adopt(life, old.trusted.identityOf(key))
	}
	if life.Err() != nil {
		return false // A load that Close cut short says nothing of the file.
	}
	f.change(func(s *fileState) { s.failure = err })
	if err != nil && (old.failure == nil || old.failure.Error() != err.Error()) {
		f.cfg.Logger.Warn("cannot use the key file; the last good key still signs", "error", err, "kid", old.signing.ID())
	}
	return err == nil
}

func (f *File) read() (*Key, error) {
	// Opening a pipe could block for good. Read explains any error of Stat.
	if info, err := os.Stat(f.cfg.Path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file, so it cannot be followed")
	}
	data, err := textfile.Read(f.cfg.Path, textfile.MaxSize)
	if err != nil {
		return nil, err
	}
	key, err := ParsePEM(data)
	if err == nil && len(f.cfg.Algorithms) > 0 {
		key, err = key.WithAlgorithms(f.cfg.Algorithms...)
	}
	if err != nil {
		return nil, err
	}
	return key.WithID(f.cfg.ID), nil
}

// adopt makes key the signing key, or says why key must wait.
func (f *File) adopt(life context.Context, key *Key) error {
	former := f.SigningKey()
	if key == former {
		f.change(func(s *fileState) { s.waiting, s.loaded = nil, time.Now() })
		return nil
	}

	// Published first, since Trust may be following this File's own Handler.
	f.change(func(s *fileState) { s.waiting, s.loaded = key, time.Now() })
	if f.cfg.Trust != nil {
		ctx, cancel := context.WithTimeout(life, fetchTimeout)
		defer cancel()
		found, _ := f.cfg.Trust.Find(ctx, key.ID(), key.Algorithm()) // A JWKS logs its own failures.
		if !slices.ContainsFunc(found, func(k *Key) bool { return k.fingerprint == key.fingerprint }) {
			return fmt.Errorf("its new %s is not among the trusted keys; publish it in the JWKS", key)
		}
	}

	until := time.Now().Add(f.cfg.KeepReplaced)
	f.change(func(s *fileState) {
		s.signing, s.waiting, s.failure = key, nil, nil
		s.replaced = slices.Insert(s.replaced, 0, replacedKey{former, until})
	})
	f.cfg.Logger.Info("a new key signs; the replaced key is kept until its tokens have expired, or until a restart",
		"kid", key.ID(), "replaced_kid", former.ID(), "kept_until", until)
	return nil
}
