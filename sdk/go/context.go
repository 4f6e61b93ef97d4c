//go:build wasip1

package caxton

import (
	cryptorand "crypto/rand"
	"encoding/json"
	"math/rand/v2"
	"time"
	"unsafe"
)

//go:wasmimport caxton call
func hostCall(request unsafe.Pointer, length int32) int32

//go:wasmimport caxton answer
func hostAnswer(target unsafe.Pointer)

// HostError is a request that failed. Code is a reason such as "timeout" or "unknown_receiver".
type HostError struct{ Code, Message string }

func (e *HostError) Error() string { return e.Message }

// Context is what a turn can do. Methods that return nothing take effect when the turn commits, and the others at once.
type Context struct{}

// Request makes any request of the ABI, and decodes its answer into result unless that is nil.
func (Context) Request(result any, request ...any) error {
	text, err := json.Marshal(request)
	if err != nil {
		return err
	}
	length := hostCall(unsafe.Pointer(&text[0]), int32(len(text)))
	answer := make([]byte, max(length, -length))
	hostAnswer(unsafe.Pointer(&answer[0]))
	if length < 0 {
		var parts [2]string
		if err := json.Unmarshal(answer, &parts); err != nil {
			return err
		}
		return &HostError{parts[0], parts[1]}
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(answer, result)
}

// Effect queues any effect of the ABI. It panics if that is not JSON data.
func (c Context) Effect(effect ...any) {
	if err := c.Request(nil, effect...); err != nil {
		panic(err)
	}
}

// Details gives the agent's name and environment.
func (c Context) Details() (name string, env map[string]string, err error) {
	var details struct {
		Name string
		Env  map[string]string
	}
	err = c.Request(&details, "context")
	return details.Name, details.Env, err
}

// Attempt tells which try of this message or timer the turn is, from 1.
func (c Context) Attempt() (int, error) {
	details := struct{ Attempt int }{1}
	err := c.Request(&details, "context")
	return details.Attempt, err
}

// Rand gives a freshly seeded generator. That of math/rand is in the snapshot, and repeats in every turn.
func (Context) Rand() *rand.Rand {
	var seed [32]byte
	cryptorand.Read(seed[:])
	return rand.New(rand.NewChaCha8(seed))
}

// State decodes the state as the turn found it, which is {} at first.
func (c Context) State(state any) error { return c.Request(state, "state") }

func (c Context) SetState(state any)                     { c.Effect("setState", state) }
func (c Context) Send(to any, message Message)           { c.Effect("send", to, message) }
func (c Context) Reply(performative string, content any) { c.Effect("reply", performative, content) }
func (c Context) Publish(topic string, content any)      { c.Effect("publish", topic, content) }
func (c Context) Subscribe(topic string)                 { c.Effect("subscribe", topic) }
func (c Context) Unsubscribe(topic string)               { c.Effect("unsubscribe", topic) }
func (c Context) Advertise(capability any)               { c.Effect("advertise", capability) }
func (c Context) CancelTimer(name string)                { c.Effect("cancelTimer", name) }
func (c Context) Stop()                                  { c.Effect("stop") }

func (c Context) SetTimer(name string, after time.Duration) {
	c.Effect("setTimer", name, map[string]int64{"after": after.Milliseconds()})
}

func (c Context) Ask(to any, message Message, timeout time.Duration) (reply Message, err error) {
	err = c.Request(&reply, "ask", to, message, map[string]int64{"timeout": timeout.Milliseconds()})
	return reply, err
}

func (c Context) Find(capability string) (names []string, err error) {
	err = c.Request(&names, "find", capability)
	return names, err
}

// Store writes to the agent's own keys in its platform's store.
func (c Context) Store(key string, value any) error {
	return c.Request(nil, "store", "store", key, value, struct{}{})
}

// Retrieve decodes null if the key is absent.
func (c Context) Retrieve(result any, key string) error {
	return c.Request(result, "store", "retrieve", key)
}

func (c Context) Tool(result any, name string, args any) error {
	return c.Request(result, "tool", name, args)
}
