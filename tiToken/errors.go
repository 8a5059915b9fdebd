package tiToken

import (
	"errors"

	"github.com/execauth/execauth/tiToken/keys"
)

// These errors say why a token was refused. Every error of [Validator.Validate]
// wraps exactly one of them, and none holds the token.
var (
	ErrMalformed     = errors.New("malformed token")
	ErrUnknownKey    = keys.ErrUnknownKey
	ErrBadSignature  = errors.New("bad signature")
	ErrExpired       = errors.New("token expired")
	ErrNotYetValid   = errors.New("token not yet valid")
	ErrWrongIssuer   = errors.New("wrong issuer")
	ErrWrongAudience = errors.New("wrong audience")

	// ErrKeysUnavailable is not a verdict on the token: the keys to judge it are out of reach.
	ErrKeysUnavailable = keys.ErrUnavailable
)
