package keys

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

// A Ring signs with one key and trusts several, so that a key can be replaced
// with no failed request. A Ring is safe for concurrent use.
//
// The zero Ring holds no keys. Its Find returns [ErrUnavailable] until [Ring.Replace] is called.
type Ring struct {
	state atomic.Pointer[ringState]
}

type ringState struct {
	signing *Key
	trusted index
}

// NewRing returns a ring that signs with signing, and trusts both signing and
// alsoTrusted. If signing is nil, the ring only verifies.
func NewRing(signing *Key, alsoTrusted ...*Key) (*Ring, error) {
	r := new(Ring)
	if err := r.Replace(signing, alsoTrusted...); err != nil {
		return nil, err
	}
	return r, nil
}

// Replace swaps all the ring's keys in one step, and takes the arguments of [NewRing].
// The tokens of a key that is left out stop working at once. After an error the
// ring keeps the keys that it had.
func (r *Ring) Replace(signing *Key, alsoTrusted ...*Key) error {
	var all []*Key
	if signing != nil {
		if signing.SigningKey() == nil {
			return errors.New("keys: a ring cannot sign with a public key; pass it as a trusted key")
		}
		all = append(all, signing)
	}
	all = append(all, alsoTrusted...)
	if len(all) == 0 || slices.Contains(all, nil) {
		return errors.New("keys: a ring needs at least one key, and no trusted key may be nil")
	}
	r.state.Store(&ringState{signing: signing, trusted: newIndex(all)})
	return nil
}

// Find implements [Set]. It searches all the keys in the ring.
func (r *Ring) Find(_ context.Context, id, algorithm string) ([]*Key, error) {
	trusted := r.held()
	if len(trusted.keys) == 0 {
		return nil, fmt.Errorf("%w: the ring is not loaded yet", ErrUnavailable)
	}
	return trusted.find(id, algorithm)
}

// SigningKey returns the key that signs new tokens, or nil if the ring only verifies.
func (r *Ring) SigningKey() *Key { return r.current().signing }

func (r *Ring) held() *index { return &r.current().trusted }

func (r *Ring) current() *ringState {
	if r != nil {
		if s := r.state.Load(); s != nil {
			return s
		}
	}
	return new(ringState)
}
