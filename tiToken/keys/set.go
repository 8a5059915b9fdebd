package keys

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

var (
	// ErrUnknownKey means that no trusted key can have signed a token.
	ErrUnknownKey = errors.New("unknown key")

	// ErrUnavailable means that a [Set] could not judge a token, because its keys
	// are out of reach. The token may be good, so a server answers 503 and not 403.
	ErrUnavailable = errors.New("keys unavailable")
)

// A Set is the keys that a validator trusts. A Set must be safe for concurrent use.
type Set interface {
	// Find returns the keys that may have signed a token with this key id (kid)
	// and algorithm (alg). If there are none, the error wraps ErrUnknownKey. Any
	// other error means that the set could not tell.
	//
	// A validator calls Find for every request, cached tokens included. Its cache
	// works only if Find returns the same *Key for a key each time. Callers must
	// not change the slice.
	Find(ctx context.Context, id, algorithm string) ([]*Key, error)
}

// Local is a [Set] that this process holds and may sign with: a [*Key], a [*Ring] or a [*File].
type Local interface {
	Set
	// SigningKey returns the key that signs new tokens, or nil if the set only verifies.
	SigningKey() *Key

	held() *index
}

// maxScanned is how many names are faster to compare one by one than to hash.
const maxScanned = 8

// An index is an immutable list of keys that can be searched without allocating.
type index struct {
	keys    []*Key
	byName  map[name][]*Key
	scanned []namedKeys // the first names in byName, which in most sets are all of them
}

type namedKeys struct {
	name name
	keys []*Key
}

type name struct{ id, algorithm string }

// nameOf drops the id of a secret: Airflow writes the same id for all secrets.
func nameOf(id, algorithm string) name {
	if strings.HasPrefix(algorithm, "HS") {
		id = ""
	}
	return name{id, algorithm}
}

func newIndex(keys []*Key) index {
	x := index{keys: keys, byName: map[name][]*Key{}}
	var names []name
	for _, k := range keys {
		for _, id := range k.ids {
			for _, alg := range k.algorithms {
				n := nameOf(id, alg)
				if x.byName[n] == nil {
					names = append(names, n)
				}
				if !slices.Contains(x.byName[n], k) {
					x.byName[n] = append(x.byName[n], k)
				}
			}
		}
	}
	for _, n := range names[:min(len(names), maxScanned)] {
		x.scanned = append(x.scanned, namedKeys{n, x.byName[n]})
	}
	return x
}

// match returns the keys that go by this id and algorithm, or nil.
func (x *index) match(id, algorithm string) []*Key {
	n := nameOf(id, algorithm)
	for i := range x.scanned {
		if entry := &x.scanned[i]; entry.name == n {
			return entry.keys
		}
	}
	return x.byName[n]
}

func (x *index) find(id, algorithm string) ([]*Key, error) {
	if found := x.match(id, algorithm); found != nil {
		return found, nil
	}
	// Both values come from an unverified token, so they are cut and quoted.
	return nil, fmt.Errorf("%w: no trusted key has kid %.64q and accepts %.16q", ErrUnknownKey, id, algorithm)
}

// couldGain reports whether a token may name a key pair that the index has not loaded yet.
func (x *index) couldGain(id, algorithm string) bool {
	return nameOf(id, algorithm).id != "" && !x.has(id)
}

func (x *index) has(id string) bool {
	return slices.ContainsFunc(x.keys, func(k *Key) bool { return slices.Contains(k.ids, id) })
}

// identityOf returns the equal key that the index already holds, or else its argument.
// A key that is loaded again thus stays the same *Key, and its cached tokens stay cached.
func (x *index) identityOf(k *Key) *Key {
	if i := slices.IndexFunc(x.keys, k.equal); i >= 0 {
		return x.keys[i]
	}
	return k
}
