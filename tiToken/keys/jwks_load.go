package keys

import (
	"context"
	"crypto/sha256"
	"slices"
	"time"
)

const fetchTimeout = 10 * time.Second

// A jwksState is what a JWKS knows after a fetch. It is immutable.
type jwksState struct {
	trusted index
	removed []string          // ids that the source has dropped, latest last
	digest  [sha256.Size]byte // of the last good document
	loaded  time.Time         // when it was last seen
	failure error             // of the last fetch
}

// load fetches the document, and reports whether that succeeded.
func (j *JWKS) load(life context.Context) bool {
	ctx, cancel := context.WithTimeout(life, fetchTimeout)
	defer cancel()

	old := j.state.Load()
	next := *old
	doc, err := j.source.read(ctx)
	if digest := sha256.Sum256(doc); err == nil && digest != old.digest {
		var usable []*Key
		var skipped []error
		if usable, skipped, err = parseJWKS(doc, j.cfg.Algorithms); err == nil {
			next.digest = digest
			next.adopt(usable)
			for _, reason := range skipped {
				j.cfg.Logger.Warn("skipped a key in the JWKS", "error", reason)
			}
		}
	}

	switch {
	case err == nil:
		next.loaded, next.failure = time.Now(), nil
	case life.Err() == nil: // A fetch that Close cut short says nothing of the source.
		next.failure = err
		j.cfg.Logger.Warn("cannot load the JWKS", "error", err, "keys_kept", len(old.trusted.keys))
	}
	j.state.Store(&next)
	return next.failure == nil
}

// adopt makes fresh the trusted keys.
func (s *jwksState) adopt(fresh []*Key) {
	old := s.trusted.keys
	for i, k := range fresh {
		fresh[i] = s.trusted.identityOf(k)
	}
	s.trusted = newIndex(fresh)

	removed := slices.Clone(s.removed)
	for _, k := range old {
		removed = append(removed, k.ids...)
	}
	removed = slices.DeleteFunc(removed, s.trusted.has)
	s.removed = removed[max(0, len(removed)-maxJWKSKeys):]
}
