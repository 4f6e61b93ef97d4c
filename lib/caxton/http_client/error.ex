defmodule Caxton.HTTPClient.Error do
  @moduledoc false
  # An HTTP request got no response. `unsent?` is true if the server cannot have seen the request.

  defexception [:reason, :message, unsent?: false]

  @type t :: %__MODULE__{
          reason: :timeout | :tls | :unreachable,
          message: String.t(),
          unsent?: boolean()
        }
end
