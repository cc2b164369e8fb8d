"use client";
import { useEffect, useState } from "react";

export default function Counter() {
  const [text, setText] = useState("Loading");
  useEffect(() => setText(`Script ${process.env.NEXT_PUBLIC_RELEASE}`), []);
  return <p>{text}</p>;
}
