defmodule Caxton.Web.Request do
  @moduledoc false
  # A request, whichever server took it. A handler is a function from one of these to a response.

  defstruct [:method, :peer, :certificate, :native, path: [], query: %{}, headers: %{}, body: ""]

  @typedoc """
  `path` is decoded, and header names are in lower case. `certificate` is the DER of a client's that TLS has verified.
  `body` is `{:parsed, data}` when the app has read it already, and `native` is the app's own request.
  """
  @type t :: %__MODULE__{
          method: String.t(),
          peer: :inet.ip_address() | nil,
          certificate: binary() | nil,
          native: term(),
          path: [String.t()],
          query: %{optional(String.t()) => String.t()},
          headers: %{optional(String.t()) => String.t()},
          body: binary() | {:parsed, map()}
        }

  @type response :: {status :: pos_integer(), headers :: [{String.t(), String.t()}], body :: iodata()}
  @type handler :: (t() -> response())
end
