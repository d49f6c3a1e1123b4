// Package contextkey shares a context's key between the guards and the test helpers, and with nobody else.
package contextkey

// Identity finds the caller's identity.
type Identity struct{}
